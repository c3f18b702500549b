"""The Red Pitaya design: the top level, the system inside it, its twin, and the files for Vivado."""
