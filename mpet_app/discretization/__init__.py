"""The rescaling, spaces, forms and boundary terms of one static problem."""

import mpet_app.backend  # noqa: F401
