import sys

from mpet_app.cli import program

sys.exit(program(sys.argv[1:]))
