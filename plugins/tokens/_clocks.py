"""The game with flows that update at different times, which section 4 allows but does not analyse."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

import numpy as np

from fairmeter import Floats
from fairmeter.plugins.tokens._game import Game, Round

_TICKS = 100  # of a round


class Clocks:
    """Each player's own interval, between `shortest` of a round and a whole one, and its own phase.

    At its moment a player reads its links' prices and places its tokens by the usual rule. The others' stay put.
    """

    def __init__(self, game: Game, shortest: float, seed: int) -> None:
        random = np.random.default_rng(seed)
        self._game = game
        self.periods = np.maximum(1, np.rint(random.uniform(shortest, 1, len(game.paths)) * _TICKS)).astype(np.intp)
        self.phases = random.integers(self.periods)

    def rounds(self) -> Iterator[Round]:
        """The game from its opening, without end."""
        played = self._game.opening()
        for number in count(1):
            yield played
            played = self.after(played.tokens(), number)

    def after(self, tokens: Floats, rounds: int) -> Round:
        """How things stand one round after so many `rounds` left these tokens on the hops."""
        game, tokens = self._game, tokens.copy()
        for now in range(rounds * _TICKS, (rounds + 1) * _TICKS):
            is_due = now % self.periods == self.phases
            if len(hops := np.flatnonzero(is_due[game.hop_players])):
                players, prices = game.hop_players[hops], game.prices(game.held(tokens))
                path_prices = game.crossing @ prices
                tokens[hops] = game.wanted(path_prices)[players] * prices[game.hop_links[hops]] * game.parts[hops]
        return game.as_placed(tokens)
