"""A package, since Opacus installs one of this name, which would hide a plain folder."""
