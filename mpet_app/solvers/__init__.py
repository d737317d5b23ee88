"""Solves one static problem."""

import mpet_app.backend  # noqa: F401
