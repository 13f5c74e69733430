"""`make lab`: Packmule on Debian's own kernel, systemd, udev and NetworkManager, under QEMU.

image.py builds the machine's disk, and machine.py runs it. The trials on the host tell the machine
what to do. Those that need its clock, or that run while it boots, are in guest/.
"""
