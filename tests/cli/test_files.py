"""No run loses an earlier one's record."""

from levitangle.analysis import load_record


def test_each_run_into_one_folder_keeps_the_records_before_it(command, tmp_path):
    for mode, efficiency in (("entangling", 0.4), ("cooling", 0.5), ("entangling", 0.6)):
        outcome = command(
            "run", "--mode", mode, "--duration", "5 ms", f"--set=detectors.efficiency={efficiency}", "-o."
        )
    assert "is now in earlier-2" in outcome.err
    records = [load_record(tmp_path / folder / "record.h5") for folder in ("earlier", "earlier-2", ".")]
    assert [record.tables.lab.detectors.efficiency[0] for record in records] == [0.4, 0.5, 0.6]
    assert [(tmp_path / folder / "figure.png").exists() for folder in ("earlier", "earlier-2")] == [True, False]
