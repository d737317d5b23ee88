"""The verification studies behind `python -m mpet_app.study`. The command is their interface."""
