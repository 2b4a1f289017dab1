"""Where each component's coefficients and variance parameters stand in the whole model."""

import numpy as np

from ipmbook.fit.engine.arrow import ArrowDesign, Diagonal
from ipmbook.fit.engine.components import Component
from ipmbook.formula.evaluation import Variables
from ipmbook.formula.factors import positions


class Layout:
    """The grouping with the most coefficients makes the blocks; all else makes the border."""

    def __init__(self, components: list[Component]) -> None:
        self.components = components
        sizes: dict[str | None, int] = {}
        for c in components:
            sizes[c.group] = sizes.get(c.group, 0) + len(c.levels) * len(c.is_flat)
        group = max(sizes, key=sizes.__getitem__)
        in_blocks = [group is not None and c.group == group for c in components]
        inside = [c for c, is_in in zip(components, in_blocks, strict=True) if is_in]
        self.levels = len(inside[0].levels) if inside else 1
        self.k = k = sum(len(c.is_flat) for c in inside)
        head = self.levels * k
        self.p = p = sum(c.parameter[:, 0].size for c in components if c.is_flat.size) - head
        self._order = sorted(range(len(components)), key=lambda i: not in_blocks[i])

        self.places: list[np.ndarray] = []  # for each component, (levels, columns)
        self.parameters: list[slice] = []
        self.is_flat = np.zeros(p, bool)
        self._constants = np.zeros(head * k + p * p)  # Lambda's blocks and corner, flattened
        entries, numbers, starts = [], [], []
        in_block = in_border = count = 0
        for c, is_in in zip(components, in_blocks, strict=True):
            levels, width, _ = c.parameter.shape
            if is_in:
                within = in_block + np.arange(width)
                place = np.arange(levels)[:, None] * k + within
                entry = place[:, :, None] * k + within
                in_block += width
            else:
                border = in_border + np.arange(levels * width).reshape(levels, width)
                place, entry = head + border, head * k + border[:, :, None] * p + border[:, None]
                self.is_flat[border] = c.is_flat
                in_border += border.size
            self._constants[entry] = c.constant
            is_free = c.parameter >= 0
            entries.append(entry[is_free])
            numbers.append(count + c.parameter[is_free])
            own = np.arange(c.parameter.max(initial=-1) + 1)
            starts.append(np.isin(own, c.parameter.diagonal(0, 1, 2)))
            self.places.append(place)
            self.parameters.append(slice(count, count := count + len(own)))
        self._entries, self._numbers = np.concatenate(entries), np.concatenate(numbers)
        self.uses = np.bincount(self._numbers)
        self.is_sd = np.concatenate(starts)  # The others lie below Lambda's diagonal.

    def factor(self, parameters: np.ndarray) -> Diagonal:
        """Lambda"""
        flat = self._constants.copy()
        flat[self._entries] = parameters[self._numbers]
        blocks, corner = np.split(flat, [self.levels * self.k**2])
        return Diagonal(blocks.reshape(self.levels, self.k, self.k), corner.reshape(self.p, self.p))

    def by_parameter(self, by_entry: Diagonal) -> np.ndarray:
        """A gradient over Lambda's entries as one over the parameters."""
        flat = np.append(by_entry.blocks, by_entry.corner)
        return np.bincount(self._numbers, flat[self._entries], len(self.is_sd))

    def design(self, variables: Variables, rows: int) -> ArrowDesign:
        """The model matrix."""
        values, places = [], []
        for i in self._order:
            c = self.components[i]
            level = np.zeros(rows, int)
            if c.group is not None:
                level = positions(variables[c.group], c.levels, c.group)
            values.append(c.columns(variables, rows))
            places.append(self.places[i][level])
        return ArrowDesign(np.hstack(values), np.hstack(places), self.levels, self.k, self.p)
