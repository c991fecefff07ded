from tieline.commands.measuring import BENCHMARK_NAMES, STUDY_NAMES
from tieline_sims.bench import BENCHMARKS
from tieline_sims.studies import STUDIES


def test_the_help_names_every_benchmark_and_study():
    assert tuple(BENCHMARKS) == BENCHMARK_NAMES
    assert tuple(STUDIES) == STUDY_NAMES
