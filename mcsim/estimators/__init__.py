"""Methods of estimation, a file each. `base` is what they share, and `registry` names them."""
