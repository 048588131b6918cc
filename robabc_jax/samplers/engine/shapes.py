"""How a fit's work is cut up. The problem and the kind of device decide that, never their number."""

import math
from dataclasses import dataclass

# Split R-hat is about 1 + 1 / (ESS of one chain), so chains shorter than this could never pass.
ESS_A_CHAIN = 100
# On a CPU, the numbers that one block simulates at once should stay in the L2 cache with their temporaries.
_BLOCK_NUMBERS, _MOST_LANES, _MOST_BLOCKS, _MOST_AHEAD = 2**15, 512, 16, 128
_STEPS_A_STRETCH = 16
# Where a model's matrices dwarf a sample, so many independent draws share one pass over them.
_SHARING_DRAWS = 32
# An accelerator takes many blocks at once. These are the numbers in one, in a step that fills the device,
# and between two checkpoints.
_WIDE_BLOCK, _WIDE_STEP, _WIDE_ROUND = 2**20, 2**22, 2**28
_WIDE_LANES, _WIDE_AHEAD, _WIDE_CHAINS = 128, 4096, 8192
# Chains are spread over about so many blocks, for as many devices, but a block has a few.
_WIDE_BLOCKS, _WIDE_FEWEST_LANES = 64, 8
# A batch's devices are filled by its fits, so one block holds all the draws of a fit.
_WIDE_BATCH_LANES = 2048


@dataclass(frozen=True)
class Shape:
    blocks: int
    lanes: int  # chains in a block
    ahead: int = 1  # proposals made at once for each chain
    width: int = 1  # independent draws made at once in a block, whatever its chains
    steps: int = _STEPS_A_STRETCH  # the most of those that a block makes in turn, in one call
    wide: int = 0  # on an accelerator, the most independent draws between two checkpoints

    @property
    def chains(self) -> int:
        return self.blocks * self.lanes


@dataclass(frozen=True)
class Workload:
    """What a shape is chosen from."""

    numbers: int  # in one simulated sample
    wide: bool = False  # for an accelerator
    alone: bool = True  # or else in a batch
    fewest_lanes: int = 1
    least_width: int = 1  # of a block on a CPU, whatever its chains
    few: bool = False  # the batch is so small that it is compiled lightly

    def shape(self, ess: int, chains: int | None = None, acceptance: float = 1.0) -> Shape:
        """``chains`` is rounded up to fill the blocks."""
        return (self._for_an_accelerator if self.wide else self._for_a_cpu)(ess, chains, acceptance)

    def _for_a_cpu(self, ess: int, chains: int | None, acceptance: float) -> Shape:
        most = power_of_two(min(_MOST_LANES, _BLOCK_NUMBERS / self.numbers))
        fewest_blocks, fewest_chains = 1 + self.alone, 4
        width = 1
        if most < 8:  # A few lanes vectorise worse than one long axis of rows.
            most, fewest_chains = self.fewest_lanes, max(4, fewest_blocks * self.fewest_lanes)
            width = _SHARING_DRAWS if most > 1 and self.alone else 1
        most = max(most, self.least_width)
        chains = chains or min(max(fewest_chains, power_of_two(ess / ESS_A_CHAIN)), _MOST_BLOCKS * most)
        blocks = min(chains, _MOST_BLOCKS, max(fewest_blocks, math.ceil(chains / most)))
        lanes = math.ceil(chains / blocks)
        # Looking ahead wastes about ahead × acceptance / 2 of the proposals, and gains little beyond 128.
        ahead = power_of_two(min(most / lanes, 0.4 / acceptance, _MOST_AHEAD))
        return Shape(blocks, lanes, ahead, max(most, width))

    def _for_an_accelerator(self, ess: int, chains: int | None, acceptance: float) -> Shape:
        most = power_of_two(min(_WIDE_LANES if self.alone else _WIDE_BATCH_LANES, _WIDE_BLOCK / self.numbers))
        chains = chains or max(
            4, power_of_two(min(ess / ESS_A_CHAIN, _WIDE_CHAINS, _WIDE_ROUND / self.numbers))
        )
        lanes = min(chains, most, max(chains // _WIDE_BLOCKS, _WIDE_FEWEST_LANES) if self.alone else chains)
        blocks = math.ceil(chains / lanes)
        spare = (_WIDE_STEP if self.alone else _WIDE_BLOCK) / self.numbers / chains
        ahead, width = power_of_two(min(spare, 1 / acceptance, _WIDE_AHEAD)), min(most, power_of_two(4 * ess))
        return Shape(blocks, math.ceil(chains / blocks), ahead, width, 1, max(_WIDE_ROUND // self.numbers, 1))


def power_of_two(at_most: float) -> int:
    return 1 << max(0, int(at_most).bit_length() - 1)
