import sys

from dhcent.cli import command

if __name__ == "__main__":
    sys.exit(command())
