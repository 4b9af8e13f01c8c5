"""Names of nuclei, and their nucleons outside the core."""

import re
from typing import NamedTuple

from ..base.errors import InputError
from .interaction import Interaction
from .orbits import NEUTRON, PROTON

_ELEMENTS = """n H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga
Ge As Se Br Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb
Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es
Fm Md No Lr Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og""".split()  # noqa: SIM905
_NAME = re.compile(r"([0-9]{1,3})[-_ ]?([a-z]{1,2})|([a-z]{1,2})[-_ ]?([0-9]{1,3})", re.I)


class Nucleus(NamedTuple):
    protons: int
    neutrons: int

    @classmethod
    def of(cls, given: "str | tuple[int, int]") -> "Nucleus":
        """From a name such as 24Mg, Mg24 or mg-24, or from (Z, N)."""
        if isinstance(given, tuple) and len(given) == 2:
            if all(hasattr(count, "__index__") and count >= 0 for count in given):
                return cls(*map(int, given))
        elif isinstance(given, str) and (match := _NAME.fullmatch(given.strip())):
            mass, symbol = int(match[1] or match[4]), (match[2] or match[3]).capitalize()
            if symbol not in _ELEMENTS:
                raise InputError(f"{given!r} is not a nucleus: there is no element {symbol}")
            if mass < (protons := _ELEMENTS.index(symbol)):
                raise InputError(f"{given!r} is not a nucleus: {symbol} has {protons} protons")
            return cls(protons, mass - protons)
        raise InputError(f"{given!r} is not a nucleus: write 24Mg, Mg24 or mg-24")

    @classmethod
    def named(cls, name: str) -> "Nucleus":
        """The inverse of `name`, which also spells neutrons alone and unnamed elements."""
        mass, symbol = re.findall(r"([0-9]+)(.+)", name)[0]
        protons = _ELEMENTS.index(symbol) if symbol in _ELEMENTS else int(symbol[3:-1])
        return cls(protons, int(mass) - protons)

    @property
    def mass(self) -> int:
        return self.protons + self.neutrons

    @property
    def name(self) -> str:
        known = self.protons < len(_ELEMENTS)
        return f"{self.mass}{_ELEMENTS[self.protons] if known else f'(Z={self.protons})'}"


def valence(interaction: Interaction, nucleus: Nucleus) -> tuple[int, int]:
    """The numbers of active protons and neutrons."""
    counts = []
    species = zip(("protons", "neutrons"), (PROTON, NEUTRON), strict=True)
    for (name, two_tz), total, core in zip(species, nucleus, interaction.core, strict=True):
        room = sum(orbit.two_j + 1 for orbit in interaction.orbits if orbit.two_tz == two_tz)
        counts.append(total - core if core >= 0 else -core - total)
        if not 0 <= counts[-1] <= room:
            least = core if core >= 0 else -core - room
            raise InputError(
                f"{nucleus.name} is outside the valence space: it has {total} {name}, and this "
                f"interaction covers {least} to {least + room}"
            )
    return counts[0], counts[1]
