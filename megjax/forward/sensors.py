"""Sensor arrays: coils as integration points, and channels as linear combinations of coils."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..numerics import InputError, check_limit, highest_precision
from ..numerics.tracing import is_concrete
from ..numerics.verdicts import on_device, require, verdict, width
from .tree import Tree, as_array, as_points

# Typical noise of an average, in T, T/m or V. Only the ratios matter.
TYPICAL_NOISE = {"magnetometer": 2e-14, "axial": 2e-14, "planar": 5e-13, "eeg": 2e-7}
LARGEST_ARRAY = 10.0  # metres


class Coil(NamedTuple):
    """One sensor as a quadrature rule: it reads ``sum(weights * (B(points) . normals))``.

    `kind` is ``"magnetometer"``, ``"axial"`` (gradiometer, in T) or ``"planar"`` (in T/m).
    `position` and `orientation` are the centre and the normal of its pick-up loop. The kind
    ``"eeg"`` is an electrode, which reads the potential in volts at its one point.
    """

    points: Float[np.ndarray, "point 3"]
    normals: Float[np.ndarray, "point 3"]
    weights: Float[np.ndarray, " point"]
    position: Float[np.ndarray, "3"]
    orientation: Float[np.ndarray, "3"]
    kind: str = "magnetometer"


class Sensors(Tree):
    """MEG and EEG channels in the head frame, as a pytree that is differentiable in its geometry.

    Parameters
    ----------
    coils : sequence of Coil
        In metres. Those of the channels come first, then any reference coils.
    names : sequence of str, optional
        One for each channel.
    mixing : (channel, coil), optional
        Each channel as a combination of coils, such as CTF compensation.

    Attributes
    ----------
    names, kinds : tuple of str
        Each channel's name and `Coil.kind`. They order the rows of fields and gains.
    positions, orientations : (channel, 3)
        Centre and normal of each channel's pick-up loop. Its coil follows them, in `replace` and
        in gradients.
    points, normals : (tile, point, 3)
        Integration points, cut into tiles of equal size so that small coils need little padding.
        They are computed from the leaves `offsets` and `directions`, which hold them about each
        channel's position, for the orientation `axes`.
    weights : (tile, point)
    tile_coils, tile_channels : tuple of int
        The coil to which each tile belongs, and the channel that carries it, or -1 for none.
    electrodes : tuple of int
        The coils that are electrodes.
    mixing : (channel, coil) or None
        The whole linear map from coils to channels, `projector` included.
    projector : (channel, channel) or None
        The signal-space projection, which fits apply to the data and the covariance too.
    """

    _leaves = (
        *("positions", "orientations", "offsets", "directions", "axes"),
        *("weights", "mixing", "projector"),
    )
    _static = ("names", "kinds", "tile_coils", "tile_channels", "electrodes")

    def __init__(
        self,
        coils: Sequence[Coil],
        *,
        names: Sequence[str] | None = None,
        mixing: Float[ArrayLike, "channel coil"] | None = None,
    ) -> None:
        if not len(coils):
            raise InputError("there are no sensors; pass at least one")
        self.mixing = None if mixing is None else _as_map(mixing, len(coils), "mixing", "coil")
        count = len(coils) if self.mixing is None else len(self.mixing)
        check_limit("channels", count, 8 * 3 * 10_000 * count, "pick fewer channels")
        if count > len(coils):
            raise InputError("mixing has more rows than there are coils; use Sensors.mapped")
        self.names = _as_names(names, count)
        self.kinds = tuple(coil.kind for coil in coils[:count])
        if unknown := set(self.kinds) - set(TYPICAL_NOISE):
            raise InputError(f"{min(unknown)!r} is no kind of coil; use one of {[*TYPICAL_NOISE]}")
        centres = [coil.position for coil in coils[:count]]
        self.positions = _in_metres(as_points(centres, "positions", "sensor"))
        self.orientations = as_array([coil.orientation for coil in coils[:count]])
        points, self.directions, self.weights, self.tile_coils = _tile(coils)
        self.tile_channels = tuple(coil if coil < count else -1 for coil in self.tile_coils)
        self.offsets, self.axes = points - self._of_tiles(self.positions), self.orientations
        self.electrodes = tuple(number for number, coil in enumerate(coils) if coil.kind == "eeg")
        self.projector: Any = None

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        kinds = ", ".join(f"{count} {kind}" for kind, count in Counter(self.kinds).items())
        return f"<Sensors: {kinds}>"

    @property
    def points(self) -> Float[Any, "tile point 3"]:
        return self._of_tiles(self.positions) + self._turned(self.offsets)

    @property
    def normals(self) -> Float[Any, "tile point 3"]:
        return self._turned(self.directions)

    def _turned(self, vectors: Float[Array, "tile point 3"]) -> Float[Array, "tile point 3"]:
        """Apply the shortest turn from `axes` to `orientations`, as two reflections."""
        old, new = _unit(self.axes), _unit(self.orientations)
        once = _reflected(vectors, self._of_tiles(old))
        return _reflected(once, self._of_tiles(_unit(old + new)))

    def _of_tiles(self, values: Float[Array, "channel 3"]) -> Float[Array, "tile 1 3"]:
        channels = np.array(self.tile_channels)[:, None]
        return values[channels] * (channels >= 0)[..., None]

    def replace(self, **changes: Any) -> Self:
        """Return a copy with the named attributes changed, without checks.

        The coils follow new `positions` and `orientations`, unless `points` and `normals` say
        where they are.
        """
        points, normals = changes.pop("points", None), changes.pop("normals", None)
        new = super().replace(**changes)
        if points is None and normals is None:
            return new
        points = new.points if points is None else points
        normals = new.normals if normals is None else normals
        new.offsets, new.directions = points - new._of_tiles(new.positions), normals
        new.axes = new.orientations
        return new

    def relabelled(self, *, names: tuple[str, ...], **labels: Any) -> Self:
        """Return channels of other names, kinds, positions and orientations. The coils stay."""
        rows = {name: row for row, name in enumerate(names)}
        channels = tuple(-1 if x < 0 else rows.get(self.names[x], -1) for x in self.tile_channels)
        coils = {"points": self.points, "normals": self.normals, "tile_channels": channels}
        return self.replace(names=names, **labels, **coils)

    @property
    def typical_noise(self) -> Float[np.ndarray, " channel"]:
        """Noise deviations that weigh the kinds sensibly: 20 fT, 5 fT/cm or 0.2 µV."""
        return np.array([TYPICAL_NOISE[kind] for kind in self.kinds])

    @property
    def live(self) -> Any:
        """Which channels read anything: a projector may set some to zero."""
        return np.ones(len(self), bool) if self.mixing is None else self.mixing.any(axis=1)

    @property
    def elements(self) -> Float[Array, "tile point 3"]:
        """The weighted normals, whose products with the field add up to each tile's reading."""
        if self.electrodes:
            raise InputError(
                "this needs magnetic sensors, and some are EEG electrodes; take the MEG channels "
                'alone, with sensors_from_info(info, modality="meg")'
            )
        return self.weights[..., None] * self.normals

    @highest_precision
    def measure(self, field: Callable[[Array], Array]) -> Float[Array, "channel ..."]:
        """Return what the channels read in any magnetic field.

        Parameters
        ----------
        field : callable
            Takes points shaped (point, 3) and returns the field there, shaped (point, ..., 3).
        """
        values = field(jnp.reshape(self.points, (-1, 3)))
        values = values.reshape(*self.weights.shape, *values.shape[1:])
        return self.combine(jnp.einsum("tp...k,tpk->t...", values, self.elements))

    @highest_precision
    def combine(self, tiles: Float[Array, "tile ..."]) -> Float[Array, "channel ..."]:
        """Turn each tile's weighted sum into channels: add up each coil, then apply `mixing`."""
        counts = np.bincount(self.tile_coils)
        coils = tiles
        if counts.max() > 1:
            steps = np.arange(counts.max())[:, None]
            index = np.cumsum(counts) - counts + np.minimum(steps, counts - 1)
            used = (steps < counts).reshape(index.shape + (1,) * (tiles.ndim - 1))
            coils = tiles[index[0]]
            for rows, mask in zip(index[1:], used[1:], strict=True):
                coils += jnp.where(mask, tiles[rows], 0)
        return self.mix(coils)

    @highest_precision
    def mix(self, coils: Float[Array, "coil ..."]) -> Float[Array, "channel ..."]:
        """Turn the readings of the coils and electrodes into channels."""
        return coils if self.mixing is None else jnp.tensordot(self.mixing, coils, 1)

    def by_modality(
        self, magnetic: Callable[[Self], Callable], electric: Callable[[Array], Callable]
    ) -> Callable[..., Float[Array, "coil ..."]]:
        """Join a function for the magnetic coils and one for the electrodes, before `mixing`.

        `magnetic` makes the first from those coils alone, and `electric` the second from the
        electrodes' positions. Neither is called where there are no such sensors.
        """
        if not self.electrodes:
            return magnetic(self.replace(mixing=None))
        owners = np.array(self.tile_coils)
        potentials = electric(self.points[np.searchsorted(owners, self.electrodes), 0])
        tiles = np.flatnonzero(~np.isin(owners, self.electrodes))
        if not len(tiles):
            return potentials
        numbers, renumbered = np.unique(owners[tiles], return_inverse=True)
        parts = {name: getattr(self, name)[tiles] for name in ("offsets", "directions", "weights")}
        coils = self.replace(
            **parts,
            tile_coils=tuple(renumbered.tolist()),
            tile_channels=tuple(self.tile_channels[tile] for tile in tiles),
            electrodes=(),
            mixing=None,
        )
        fields, order = magnetic(coils), np.argsort(np.append(numbers, self.electrodes))
        return lambda *at: jnp.concatenate([fields(*at), potentials(*at)])[order]

    @highest_precision
    def moved(
        self,
        *,
        rotation: Float[ArrayLike, "3 3"] | None = None,
        translation: Float[ArrayLike, "3"] | None = None,
    ) -> Self:
        """Return the array with every point x moved to ``rotation @ x + translation`` (metres)."""
        turn = as_array(np.eye(3) if rotation is None else rotation).T
        shift = as_array(np.zeros(3) if translation is None else translation)
        if turn.shape != (3, 3) or shift.shape != (3,):
            raise InputError("pass a rotation matrix shaped (3, 3) and a translation shaped (3,)")
        return self.replace(
            positions=self.positions @ turn + shift,
            orientations=self.orientations @ turn,
            points=self.points @ turn + shift,
            normals=self.normals @ turn,
        )

    @highest_precision
    def mapped(
        self, matrix: Float[ArrayLike, "new channel"], *, like: Sequence[int] | None = None
    ) -> Self:
        """Return the channels that read ``matrix @ data``; apply the same matrix to the data.

        New channel i takes the name, kind and position of channel ``like[i]``, by default of
        channel i. Data must carry any projection before they are mapped.
        """
        weights = _as_map(matrix, len(self), "matrix", "channel")
        rows = np.arange(len(weights)) if like is None else np.asarray(like)
        if rows.shape != (len(weights),) or rows.min() < 0 or rows.max() >= len(self):
            raise InputError(f"like must give one of the {len(self)} channels for each new channel")
        mixing = weights if self.mixing is None else weights @ self.mixing
        mixed = self.replace(mixing=mixing, projector=None)
        if np.array_equal(rows, np.arange(len(self))):
            return mixed
        return mixed.relabelled(
            names=tuple(self.names[row] for row in rows),
            kinds=tuple(self.kinds[row] for row in rows),
            positions=self.positions[rows],
            orientations=self.orientations[rows],
        )

    @highest_precision
    def projected(self, projector: Float[ArrayLike, "channel channel"]) -> Self:
        """Return the channels after a signal-space projection, which fits apply to data too."""
        matrix = _as_map(projector, len(self), "projector", "channel")
        if len(matrix) != len(self):
            raise InputError(f"projector has shape {matrix.shape}; pass (channel, channel)")
        whole = matrix if self.projector is None else matrix @ self.projector
        return self.mapped(matrix).replace(projector=whole)


def point_sensors(
    positions: Float[ArrayLike, "channel 3"],
    normals: Float[ArrayLike, "channel 3"],
    *,
    names: Sequence[str] | None = None,
) -> Sensors:
    """Return ideal magnetometers that each read one component of the field at one point.

    Parameters
    ----------
    positions : (channel, 3)
        Metres, head frame. They may be traced, so a layout can be optimised.
    normals : (channel, 3)
        The directions read, of any length.
    names : sequence of str, optional

    Returns
    -------
    Sensors
        One channel for each point, which reads T.
    """
    places = as_points(positions, "positions", "channel")
    axes = as_points(normals, "normals", "channel")
    if places.shape != axes.shape:
        raise InputError(f"{len(places)} positions have {len(axes)} normals; pass one for each")
    length, shortest = _shortest(axes)
    axes = require(length > 0, axes, f"normal {shortest} is zero; give each sensor a direction")
    places = _in_metres(places)
    blank = Coil(np.zeros((1, 3)), np.zeros((1, 3)), np.ones(1), np.zeros(3), np.zeros(3))
    axes = _unit(axes)
    return Sensors([blank] * len(places), names=names).replace(
        positions=places, orientations=axes, points=places[:, None], normals=axes[:, None]
    )


@highest_precision
def summed_sensors(arrays: Sequence[Sensors], maps: Sequence[Any], names: Sequence[str]) -> Sensors:
    """Return the channels `names`, which read the sum of each array's `map` times its channels.

    Each lies at the mean place of the channels of its name that read anything.
    """
    xp: Any = np if is_concrete(arrays, maps) else jnp
    size = max(array.weights.shape[1] for array in arrays)
    firsts = np.cumsum([0, *(array.tile_coils[-1] + 1 for array in arrays)]).tolist()

    def tiles(name: str, mode: str) -> Any:
        parts = [getattr(array, name) for array in arrays]
        ends = [[(0, 0), (0, size - x.shape[1]), (0, 0)][: x.ndim] for x in parts]
        return xp.concatenate([xp.pad(*pair, mode) for pair in zip(parts, ends, strict=True)])

    def coils(name: str) -> tuple[int, ...]:
        return tuple(
            k + x for one, k in zip(arrays, firsts, strict=False) for x in getattr(one, name)
        )

    owners = np.equal.outer(names, [name for array in arrays for name in array.names])
    seen = owners & xp.concatenate([array.live for array in arrays])
    seen |= ~seen.any(axis=1, keepdims=True) & owners & (owners.cumsum(axis=1) == 1)
    mean = seen / seen.sum(axis=1, keepdims=True)
    orientations = xp.concatenate([array.orientations for array in arrays])
    mixing = [
        xp.asarray(one) if array.mixing is None else xp.asarray(one) @ xp.asarray(array.mixing)
        for array, one in zip(arrays, maps, strict=True)
    ]
    kinds = [kind for array in arrays for kind in array.kinds]
    carriers = [x.names[k] if k >= 0 else None for x in arrays for k in x.tile_channels]
    rows: dict[str | None, int] = {name: row for row, name in enumerate(names)}
    return arrays[0].replace(
        names=tuple(names),
        kinds=tuple(kinds[row] for row in owners.argmax(axis=1)),
        positions=mean @ xp.concatenate([array.positions for array in arrays]),
        orientations=orientations[seen.argmax(axis=1)],
        points=tiles("points", "edge"),
        normals=tiles("normals", "edge"),
        weights=tiles("weights", "constant"),
        tile_coils=coils("tile_coils"),
        tile_channels=tuple(rows.get(name, -1) for name in carriers),
        electrodes=coils("electrodes"),
        mixing=xp.concatenate(mixing, axis=1),
        projector=None,
    )


def electrode(position: Float[np.ndarray, "3"]) -> Coil:
    """Return an EEG electrode, which has no direction."""
    return Coil(position[None], np.zeros((1, 3)), np.ones(1), position, np.zeros(3), "eeg")


def _tile(coils: Sequence[Coil]) -> tuple[Any, Any, Any, tuple[int, ...]]:
    """Cut the coils into tiles of the size that wastes least; padding has zero weight."""
    counts = np.array([len(coil.weights) for coil in coils])
    size = min(np.unique(counts), key=lambda size: (-(-counts // size)).sum() * (size + 2))
    n_tiles = -(-counts // size)
    owners = np.repeat(np.arange(len(coils)), n_tiles)
    first = (np.cumsum(n_tiles) - n_tiles)[owners]
    within = (np.arange(len(owners)) - first)[:, None] * size + np.arange(size)
    last = counts[owners, None] - 1
    index = (np.cumsum(counts) - counts)[owners, None] + np.minimum(within, last)
    join: Any = jnp.concatenate if on_device([coil[:3] for coil in coils]) else np.concatenate
    points, normals, weights = (
        as_array(join([coil[part] for coil in coils]))[index] for part in range(3)
    )
    return points, normals, weights * (within <= last), tuple(owners.tolist())


def _unit(vectors: Any) -> Any:
    """Return vectors of length one, and zeros as they are, in NumPy or in JAX."""
    squares = (vectors**2).sum(axis=-1, keepdims=True)
    return vectors / (squares + (squares == 0)) ** 0.5


def _reflected(vectors: Any, normal: Any) -> Any:
    return vectors - 2 * (vectors * normal).sum(axis=-1, keepdims=True) * normal


def _as_map(value: Any, n_columns: int, name: str, axis: str) -> Any:
    matrix = as_array(value)
    if matrix.ndim != 2 or matrix.shape[1] != n_columns:
        raise InputError(f"{name} has shape {matrix.shape}; pass {n_columns} columns, one a {axis}")
    return matrix


def _as_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"MEG {number:03d}" for number in range(1, count + 1))
    if len(names) != count or len(set(names)) != count:
        raise InputError(f"names must hold {count} different names, one for each channel")
    return tuple(map(str, names))


@verdict
def _shortest(xp: Any, vectors: Any) -> tuple[Any, Any]:
    squares = (vectors**2).sum(axis=1)
    return squares.min(), squares.argmin()


def _in_metres(positions: Any) -> Any:
    return require(
        width(positions) <= LARGEST_ARRAY,
        positions,
        f"the sensors span over {LARGEST_ARRAY:.0f} m, which looks like millimetres or "
        "centimetres; pass positions in metres",
    )
