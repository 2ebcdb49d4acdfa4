"""Tune the evaluation weights of the chess engine Toga II by games, from a spoiled start.

It needs python-chess and the engine: `pip install chess` and `apt install toga2`. The first
argument is the number of games; the default takes a few minutes on two cores. A separate
match then checks the gain's interval.
"""

import math
import os
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor

import chess
import chess.engine
import numpy as np

import spsainfer as si

ENGINE = shutil.which("toga2") or "/usr/games/toga2"
DEPTH, OPENING_PLIES, MOST_PLIES = 2, 6, 160
# The engine's own value of each weight is 100.
SPOILED = {
    "Material": 60,
    "Piece Activity": 250,
    "Piece Square Activity": 30,
    "King Safety": 280,
    "Pawn Structure": 260,
    "Passed Pawns": 20,
}


def play(first, second, rng):
    """Play one game from a random opening. Return 1 if `first` wins, 0 for a draw, or else -1."""
    board, first_is_white = chess.Board(), rng.random() < 0.5
    while board.ply() < OPENING_PLIES and not board.is_game_over():
        board.push(rng.choice(list(board.legal_moves)))
    with (
        chess.engine.SimpleEngine.popen_uci(ENGINE) as white,
        chess.engine.SimpleEngine.popen_uci(ENGINE) as black,
    ):
        for engine, is_first in (white, first_is_white), (black, not first_is_white):
            engine.configure({"Hash": 4, "OwnBook": False, **(first if is_first else second)})
        while not (board.is_game_over() or board.is_repetition() or board.ply() >= MOST_PLIES):
            engine = white if board.turn == chess.WHITE else black
            board.push(engine.play(board, chess.engine.Limit(depth=DEPTH)).move)
    if not board.is_checkmate():
        return 0
    return -1 if (board.turn == chess.WHITE) == first_is_white else 1


def elo(margin):
    """Convert a mean result, which is wins less losses for each game, to a difference in Elo."""
    return (
        math.copysign(math.inf, margin)
        if abs(margin) >= 1
        else 800 / math.log(10) * math.atanh(margin)
    )


if __name__ == "__main__":
    games = int(sys.argv[1]) if sys.argv[1:] else 1200
    space = {name: si.Integer(0, 400, start=value) for name, value in SPOILED.items()}
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        result = si.maximize(
            play, space, differences=True, output_range=(-1, 1), budget=games, executor=pool, rng=0
        )
        print(result)
        low, high = map(elo, result.improvement_interval())
        print(f"\nThe gain is {elo(result.improvement):.0f} Elo [{low:.0f}, {high:.0f}].")

        n = games // 4
        streams = np.random.default_rng(1).spawn(n)
        match = np.array(list(pool.map(play, [result.params] * n, [SPOILED] * n, streams)))
    half = 1.96 * match.std(ddof=1) / math.sqrt(n)
    low, middle, high = (elo(match.mean() + z) for z in (-half, 0, half))
    print(f"A separate match of {n} games gives {middle:.0f} Elo [{low:.0f}, {high:.0f}].")
