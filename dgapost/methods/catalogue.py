"""The built-in methods, and what the other parts may ask of each."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What is known of a method before it is loaded.

    Attributes:
        summary: A description.
        family: The module of its scheme. The methods of a family have the same estimators.
        scheme: The scheme's class in that module.
        theta: The sign of the symmetry term. With 1, and no velocity, the matrix is symmetric.
        continuous: Whether its elements are. Then it takes sources in H^-1, and has no facet terms.
        penalised: Whether it has a penalty and upwinding. Then it takes a velocity, no diffusion,
            hanging nodes and projected data.
        bubbles: The basis functions of a cell beyond the polynomials of its degree.
    """

    summary: str
    family: str
    scheme: str
    theta: int = 1
    continuous: bool = False
    penalised: bool = False
    bubbles: int = 0

    @property
    def polynomial(self) -> bool:
        """Whether a cell has just the polynomials of its degree, and the forms are made of terms.

        Varying degrees, curved cells, contacts, laws and the hypercircle all need that.
        """
        return not self.bubbles


def _interior_penalty(kind: str, theta: int) -> Traits:
    return Traits(
        summary=f"{kind} interior penalty, weighted and upwinded",
        family="interior_penalty",
        scheme="InteriorPenalty",
        theta=theta,
        penalised=True,
    )


METHODS = {
    "sipg": _interior_penalty("symmetric", 1),
    "iipg": _interior_penalty("incomplete", 0),
    "nipg": _interior_penalty("nonsymmetric", -1),
    "bsdg": Traits(
        summary="bubble-stabilized DG with no penalty, for reaction-diffusion",
        family="bsdg",
        scheme="BubbleStabilized",
        bubbles=1,
    ),
    "conforming": Traits(
        summary="continuous elements, for reaction-diffusion",
        family="conforming",
        scheme="Conforming",
        continuous=True,
    ),
}
