"""The controller core: its formats, gateware, twin and host side."""
