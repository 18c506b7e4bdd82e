"""The bias patterns that the user or the camera's layout gives: a master bias, and the prescan."""

from jaxcic.frames.defects.bias.prescan import master_noise, prescan_pattern
from jaxcic.frames.defects.step import Cleaned, Step


class MasterBias(Step):
    def apply(self, cleaned: Cleaned) -> Cleaned:
        if cleaned.cutout.master is None:
            return cleaned
        master = cleaned.cutout.laid_out(cleaned.cutout.master) / cleaned.grid.step
        cleaned = cleaned.shifted(master).touching("master_bias")
        return cleaned.adding(master=master_noise(cleaned.frame, master, self.log))


class PrescanBias(Step):
    def apply(self, cleaned: Cleaned) -> Cleaned:
        if cleaned.cutout.prescan is None:
            return cleaned
        pattern = prescan_pattern(cleaned.cutout.prescan / cleaned.grid.step)
        if pattern is None:
            self.log.warn("prescan", "The prescan was not used: it needs at least 3 columns and 4 rows.")
            return cleaned
        cleaned = cleaned.without(cleaned.cutout.laid_out(pattern.far), "prescan_rows")
        if not pattern.offsets.any():
            return cleaned
        return (
            cleaned.shifted(cleaned.cutout.laid_out(pattern.offsets))
            .adding(rows=pattern.variance)
            .touching("prescan_bias")
        )
