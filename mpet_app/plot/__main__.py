import sys

from mpet_app.plot.command import main

sys.exit(main(sys.argv[1:]))
