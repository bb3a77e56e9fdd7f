"""The long-time functions against mpmath, on random models whose rates span twelve orders.

python experiments/long_time_survey.py --seeds 70

Each seed gives one model of each class. A false alarm is a warning on a well-conditioned problem.
The exit status is 1 if there is one, or a result that is silently wrong.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.support.survey import FUNCTIONS, VERDICTS, survey


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=70, help="how many models of each class")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    counts = survey(range(arguments.first, arguments.first + arguments.seeds))
    print(f"{'':22}", *(f"{verdict:>15}" for verdict in VERDICTS))
    for function in FUNCTIONS:
        print(f"{function:22}", *(f"{counts[function, verdict]:15}" for verdict in VERDICTS))
    return any(verdict in ("false alarm", "silently wrong") for _, verdict in counts)


if __name__ == "__main__":
    sys.exit(main())
