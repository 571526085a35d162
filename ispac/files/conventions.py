"""Where a source conjugates. ispac writes hᵀx for a user and aᵀx for the target, and many write hᴴx or aᴴx."""

from typing import Literal, get_args

from ispac.errors import InputError, require_choice

Convention = Literal["transpose", "hermitian", "hermitian-all"]
MEANINGS = {"transpose": "hᵀx and aᵀx", "hermitian": "hᴴx and aᵀx", "hermitian-all": "hᴴx and aᴴx"}


def require_convention(convention: str, *taken: str, otherwise: str = "") -> None:
    """``otherwise`` says why a convention that is not among those ``taken`` has no meaning here."""
    require_choice("convention", convention, get_args(Convention))
    if taken and convention not in taken:
        raise InputError(f"--convention {convention} {otherwise}")
