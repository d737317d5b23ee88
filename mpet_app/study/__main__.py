import sys

from mpet_app.study.command import main

sys.exit(main(sys.argv[1:]))
