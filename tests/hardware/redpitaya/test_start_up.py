"""Logging in, loading the image and sharing the board, through pyrpl's SSH client."""

import logging
import socket
import time
from contextlib import closing, nullcontext
from functools import partial
from importlib import util
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from levitangle.controller.errors import InputError, LevitangleError
from levitangle.gateware.core.registers import CORE
from levitangle.hardware.device import DeviceError
from levitangle.hardware.redpitaya.board import Address, Board
from levitangle.hardware.redpitaya.image import Image, parse_image, read_image
from levitangle.hardware.redpitaya.pyrpl_import import import_pyrpl
from levitangle.hardware.redpitaya.shell import Reply, Shell
from levitangle.hardware.redpitaya.system import System
from levitangle.sim.virtual_board.fpga import Holding, virtual_image
from levitangle.sim.virtual_board.linux import RELEASES
from levitangle.sim.virtual_board.monitor import LinkFault
from support.plain_board import MEMORY, image, plain_board

PYRPL_IMAGE = Path(util.find_spec("pyrpl").origin).parent / "fpga" / "red_pitaya.bin"
connect = partial(Board, timeout=60)  # however busy this machine is


@pytest.fixture(autouse=True)
def factory_password(monkeypatch):
    monkeypatch.delenv("REDPITAYA_PASSWORD", raising=False)


@pytest.mark.parametrize("chip", ["xc7z010", "xc7z020"])
@pytest.mark.parametrize("release", RELEASES)
def test_our_image_is_loaded_on_every_system(release, chip):
    warnings = []
    with plain_board(release=release, chip=chip) as virtual:
        virtual.linux.files["/tmp/loaded_fpga.inf"] = b"pyrpl"

        def warn(text):
            warnings.append((text, virtual.fpga.loads))

        with connect(virtual.address, image(0xC0FFEE, chip), warn=warn) as board:
            assert (board.identity.build, board.system.version[0]) == (0xC0FFEE, release[0])
        assert len(warnings) == 1 and "outputs may jump" in warnings[0][0] and warnings[0][1] == 0
        assert not virtual.fpga.frozen and not virtual.fpga.foreign_words
        assert not (virtual.linux.services or virtual.linux.leds or "/tmp/loaded_fpga.inf" in virtual.linux.files)


@pytest.mark.parametrize("reply", [Reply(127, "No such file"), Reply(0, "[Error] Can't set ethernet led state")])
def test_a_blank_eeprom_and_a_stuck_led_get_warnings(reply):
    warnings = []
    with plain_board() as virtual:
        virtual.linux.model = "0"
        virtual.linux.programs["/opt/redpitaya/bin/led_control"] = lambda *_: reply
        connect(virtual.address, image(), warn=warnings.append).close()
    assert "names no model" in warnings[0] and "Ethernet LED" in warnings[2]


def test_a_real_bitstream_is_understood(tmp_path):
    real = read_image(PYRPL_IMAGE)
    assert (real.chip, real.build) == ("xc7z010", None)
    swapped = np.frombuffer(real.content, "<u4").byteswap().tobytes()
    for content, problem in ((real.content[:2_000_000], "truncated"), (swapped, ".bit file"), (b"", "not an FPGA")):
        with pytest.raises(InputError, match=problem):
            parse_image(content, "x.bin")
    with pytest.raises(InputError, match="no such file"):
        read_image(tmp_path)


def test_another_chips_image_is_never_uploaded():
    with plain_board(chip="xc7z020") as virtual:
        with pytest.raises(InputError, match=r"is for the xc7z010, but .* has the xc7z020"):
            connect(virtual.address, image())
        assert virtual.fpga.loads == 0 and not [name for name in virtual.linux.files if name.startswith("/tmp")]


# The names that the vendor's software knows, each without its "STEM_".
MODELS = {
    1: "125-14_v1.0 14_B_v1.0 125-14_v1.1 125-14_LN_v1.1 125-14_Z7020_v1.0 125-14_Z7020_LN_v1.1 125-14_LN_CE1_v1.1",
    2: "125-14_v2.0 125-14_BO_v2.0 125-14_Pro_v2.0 125-14_Z7020_Pro_v1.0 125-14_Z7020_Pro_BO_v2.0 125-14_Ind_v2.0",
    None: "125-10_v1.0 122-16SDR_v1.1 125-14_Z7020_4IN_v1.3 125-14_Z7020_4IN_BO_v1.3 250-12_V1.2 250-12_120 "
    "125-14_Z7020_LL_v1.2 125-14_TI_v1.3 65-16_LL_v1.1",
}


def test_every_model_is_known_or_refused_even_on_os_1():
    with plain_board(release="1.04") as virtual:
        host, ssh_port, port, user = virtual.address
        with closing(Shell(host, ssh_port, user, "root", 30)) as shell:
            for generation, names in MODELS.items():
                for name in names.split():
                    virtual.linux.model = f"STEM_{name}"
                    with nullcontext() if generation else pytest.raises(InputError, match="other converters"):
                        assert System(shell, host, port, 30).generation == generation


def test_an_image_with_nothing_at_our_addresses_is_named_or_replaced():
    with plain_board() as virtual:
        virtual.fpga.holding = Holding.STREAMING
        with pytest.raises(InputError, match="does not run levitangle"):
            connect(virtual.address)
        with connect(virtual.address, image()) as board:
            assert board.identity.build == 7


def test_a_load_that_never_reached_the_fpga_does_not_hide_a_running_image():
    """pyrpl's own load on OS 2.07 names a file that is not there."""
    with plain_board(loaded=True) as virtual:
        virtual.linux.run("/opt/redpitaya/sbin/overlay.sh pyrpl /opt/pyrpl/fpga.bin")
        assert "error" in virtual.linux.run("cat /sys/class/fpga_manager/fpga0/state").text
        connect(virtual.address, image()).close()
        assert virtual.fpga.loads == 1


def test_a_shell_that_warns_before_each_command_is_understood():
    def noisy(line):
        reply = run(line)
        warning = "bash: warning: setlocale: LC_ALL: cannot change locale (en_US.UTF-8)\n"
        return reply._replace(text=warning + reply.text) if isinstance(reply, Reply) else reply

    with plain_board() as virtual:
        run, virtual.linux.run = virtual.linux.run, noisy
        for _ in range(2):
            connect(virtual.address, image()).close()
        assert virtual.fpga.loads == 1


def test_a_name_is_reached_by_ipv4_since_the_server_hears_nothing_else():
    with plain_board(loaded=True) as virtual, connect(virtual.address._replace(host="localhost")) as board:
        assert board._shell._pyrpl.hostname == board._shell.address == "127.0.0.1"


@pytest.mark.parametrize(("given", "problem"), [(None, "does not run levitangle"), (PYRPL_IMAGE, "is not an image of")])
def test_a_foreign_image_is_named_and_never_written_to(given, problem):
    with plain_board() as virtual:
        with pytest.raises(InputError, match=problem):
            connect(virtual.address, given and read_image(given))
        assert not virtual.fpga.foreign_words


def test_a_load_that_did_not_take_is_noticed():
    with plain_board(loaded=True) as virtual:
        virtual.fpga.load = lambda content: True
        with pytest.raises(DeviceError, match="runs build 00000007 after loading"):
            connect(virtual.address, image(8))


@pytest.mark.parametrize("release", ["1.04", "3.00"])
def test_the_bus_is_left_alone_after_a_failed_load(release):
    with plain_board(release=release) as virtual:
        with pytest.raises(DeviceError, match="the FPGA refused it"):
            connect(virtual.address, Image("bad.bin", "xc7z010", 1, virtual_image("xc7z010", 1)[:-8]))
        assert virtual.fpga.holding == Holding.NOTHING
        connect(virtual.address, image()).close()
        assert not virtual.fpga.frozen


def test_an_upload_that_arrives_damaged_is_not_loaded():
    with plain_board() as virtual:
        store = virtual.linux.store
        virtual.linux.store = lambda name, content: store(name, content[:-4] if name.endswith(".bin") else content)
        with pytest.raises(DeviceError, match="arrived damaged"):
            connect(virtual.address, image())
        assert virtual.fpga.loads == 0


def test_a_running_board_keeps_its_image_and_an_idle_one_is_updated():
    warnings, live = [], CORE.offsets["live"] // 4
    with plain_board(loaded=True) as virtual:
        virtual.memory.words[live] = 1
        with connect(virtual.address, image(8), warn=warnings.append) as board:
            assert (board.identity.build, virtual.fpga.loads, virtual.memory.writes) == (7, 1, 0)
        assert "stays until it is idle" in warnings[0]
        virtual.memory.words[live] = 0
        with connect(virtual.address, image(8)) as board:
            assert board.identity.build == 8


def test_another_versions_image_is_not_replaced_unasked():
    with plain_board(layout=123, loaded=True) as virtual:
        with pytest.raises(InputError, match="another version"):
            connect(virtual.address, image(8))
        assert virtual.fpga.loads == 1


@pytest.mark.parametrize("writing", [False, True])
def test_an_image_replaced_meanwhile_is_noticed(writing):
    with plain_board(loaded=True) as virtual, connect(virtual.address) as board:
        virtual.linux.open_web_application()
        with pytest.raises(DeviceError, match="another image has replaced ours"):
            board.write(MEMORY, [1]) if writing else board.read(MEMORY, 1)
        assert not virtual.fpga.foreign_words


def test_a_second_program_does_not_evict_a_working_one(monkeypatch):
    with plain_board(loaded=True) as virtual, connect(virtual.address) as first:
        polling = SimpleNamespace(sleep=lambda _: first.read(MEMORY, 1), monotonic=time.monotonic)
        monkeypatch.setattr("levitangle.hardware.redpitaya.system.time", polling)
        with pytest.raises(DeviceError, match="another program is using"):
            connect(virtual.address)
        first.write(MEMORY, [1])


def test_a_server_left_by_a_dead_link_is_replaced_and_the_old_client_does_not_fight_back():
    with plain_board(loaded=True) as virtual, connect(virtual.address) as first:
        with connect(virtual.address) as second:
            for _ in range(2):
                with pytest.raises(DeviceError):
                    first.read(MEMORY, 1)
            second.write(MEMORY, [1])
        assert virtual.fpga.loads == 1


def test_a_link_that_fails_while_the_image_is_identified_never_causes_a_reload():
    with plain_board(loaded=True) as virtual:
        virtual.break_link(LinkFault.DROPPED)
        with pytest.raises(DeviceError):
            connect(virtual.address, image())
        assert virtual.fpga.loads == 1


@pytest.mark.parametrize("failure", ["refused", "mute", "frozen", "port taken"])
def test_a_board_that_cannot_be_reached_raises_within_seconds(failure, capfd):
    with plain_board(loaded=True) as virtual, socket.socket() as other:
        other.bind(("127.0.0.1", 0))
        if failure != "refused":
            other.listen()
        virtual.fpga.frozen = failure == "frozen"
        changed = {"frozen": {}, "port taken": {"port": other.getsockname()[1]}}
        address = virtual.address._replace(**changed.get(failure, {"ssh_port": other.getsockname()[1]}))
        import_pyrpl()
        start = time.monotonic()
        with pytest.raises(DeviceError, match="; "):
            Board(address, timeout=0.25)
        assert time.monotonic() - start < 5
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("host", ["", "  "])
def test_no_host_never_reaches_pyrpl(host, monkeypatch):
    monkeypatch.setattr("levitangle.hardware.redpitaya.shell.import_pyrpl", lambda: pytest.fail("pyrpl was called"))
    with pytest.raises(InputError, match="is empty"):
        Board(Address(host))


def test_the_password_reaches_no_log_message_or_command(monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    with plain_board(password="s3cret-pw") as virtual:
        monkeypatch.setenv("REDPITAYA_PASSWORD", "s3cret-typo")
        with pytest.raises(LevitangleError, match=r"login was refused.*REDPITAYA_PASSWORD") as refusal:
            connect(virtual.address, image())
        monkeypatch.setenv("REDPITAYA_PASSWORD", "s3cret-pw")
        with connect(virtual.address, image()) as board:
            kept = repr([vars(board), vars(board._shell), vars(board._shell._pyrpl)])
        assert caplog.text and "s3cret" not in caplog.text + str(refusal.value) + kept + "".join(virtual.linux.history)
