"""One module for each model kind; `sojourn.models.registry` names them."""
