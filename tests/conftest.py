"""Settings for the whole suite. They go through the environment so that subprocesses share them."""

import gc
import os
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

# The suite's time is compilation. Lighter optimisation halves it, and a cache shares what is left
# between workers, notebooks and commands.
_FLAGS = "--xla_backend_optimization_level=1"
if version("jaxlib").startswith("0.10."):  # Later versions abort on this flag.
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
_OWN_CACHE = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else tempfile.mkdtemp(prefix="robabc-tests-")

if _OWN_CACHE:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _OWN_CACHE
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("XLA_FLAGS", _FLAGS)
# The caches and the interpreter are tested on a new JAX too: that is how it becomes a tested one.
os.environ.setdefault("ROBABC_SAFE_MODE", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest_plugins = ["tests.result_fixtures", "tests.table_fixtures"]

# Further cases of what the other tests check, each of which compiles for long. `make test` leaves them out.
_SLOW = (
    "slopes_nesting_and_crossing[Pastes]",
    "slopes_nesting_and_crossing[Penicillin]",
    "test_the_exact_sampler_matches_the_reference[synthetic_24x6]",
    "test_small_hard_models_take_few_solves[gauge",
    "test_a_quick_study_fits_all_and_reports[simulation]",
    "of_nuts[gamma]",
    "of_nuts[emax]",
    "of_nuts_do_not[gamma]",
    "of_nuts_do_not[emax]",
    "test_a_hierarchy_is_exact[centred]",
    "the_posterior_of_importance_sampling",
    "test_the_adjusted_poisson_posterior_is_calibrated",
    "test_a_batch_that_is_killed_again_and_again",
    "test_structured_jacobians_match_plain_autodiff[y ~ x + (1 | a/b)",
    "test_each_sampler_lowers_for_cuda_and_tpu[slopes-classical]",
    "test_a_notebook_runs_and_shows_what_it_claims[paper]",
    "test_a_notebook_runs_and_shows_what_it_claims[clinical]",
    "test_a_notebook_runs_and_shows_what_it_claims[batches]",
    "test_a_notebook_runs_and_shows_what_it_claims[own_model]",
    "test_a_notebook_runs_and_shows_what_it_claims[numpyro_models]",
    "test_the_examples_run[results.md]",
    "test_the_examples_run[batches.md]",
    "test_the_examples_run[own_model.md]",
    "test_a_quick_study_fits_all_and_reports[rivals]",
    "test_clean_counts_give_nearly_the_posterior_of_numpyro[negative_binomial]",
    "test_clean_counts_give_nearly_the_posterior_of_numpyro[binomial]",
    "test_a_batch_of_padded_models_agrees_with_single_fits",
    "move_no_median_by_an_sd[Salamanders",
    "explain_the_gap_are_named[Salamanders]",
    "test_a_factor_of_two_levels_has_the_posterior_of_its_analysis_of_variance",
    "test_a_batch_pads_levels_and_slopes_without_changing_the_estimate",
    "of_nlme_and_lme4[~ Days]",
    "behrens_and_fisher[classical]",
    "exact_and_classical_agree_for_slopes_nesting_and_crossing[sleepstudy",
    "test_a_fit_that_is_killed_again_and_again",
    "test_parallel_chains_run_on_two_devices",
    "test_counts_take_the_adjusted_sampler",
    "test_a_reused_mcmc_follows_new_data",
    "test_a_hierarchy_is_exact[non_centred]",
    "test_three_devices_give_the_draws_of_one",
    "test_two_hosts_resume_a_batch",
    "test_no_single_row_or_subject_moves_a_variance_of_sleepstudy",
    "stops_growing[Pastes",
    "test_padding_leaves_a_crossed_design_as_it_is",
    "test_a_gallery_model_meets_the_bounds_against_nuts",
    "of_a_gallery_model[garch]",
    "of_a_gallery_model[closure]",
    "untouched[more_formulas]",
    "untouched[numpyro_kernels]",
    "untouched[own_models]",
    "of_the_cpus_plan[crossed]",
    "of_the_cpus_plan[boundary]",
    "has_the_draws_of_one[cpu]",
    "test_a_batch_advances_all_its_fits_in_each_call",
    "test_a_small_memory_makes_more_calls",
    "test_a_correlation_of_one_gives_a_posterior_and_a_note",
    "test_both_samplers_agree_for_slopes_nesting_and_crossing[sleepstudy]",
    "test_the_examples_run[numpyro.md]",
    "test_the_examples_run[means.md]",
    "test_the_examples_run[models.md]",
    "test_the_examples_run[counts.md]",
    "test_the_pairwise_score_gives",
    "a_large_and_an_absurd_error[3]",
    "agree_with_our_own_driver[sequential]",
    "pool_of_any_size[1]",
    "in_any_row_order[synthetic_24x6]",
    "in_any_row_order[RatPupWeight]",
    "in_any_row_order[synthetic_70x7]",
    "of_nlme_and_lme4[~ Treatment]",
    "test_compare_sets_the_classical_posterior_of_a_hierarchy",
    "of_nuts[poisson]",
    "test_a_formula_moves_the_row_with_that_label",
    "test_a_level_of_zeros_is_left_to_the_likelihood",
    "untouched[numpyro_models]",
    "test_chains_burn_in_again_when_rounding_turns_the_eigenvectors",
    "test_under_firm_priors_it_agrees_with_the_chain_of_roots",
    "of_the_cpus_plan[counts]",
    "are_the_blups[Penicillin]",
    "priors_that_are_not_normal_give_the_posterior_of_quadrature[Cauchy",
    "of_nlme_and_lme4[1 / (Days + 2)]",
    "test_two_hosts_of_a_scheduler_share_the_chains_of_one_fit",
    "pool_of_any_size[4]",
    "in_any_row_order[Pastes]",
    "in_any_row_order[sleepstudy_uncorrelated]",
    "the_ordinary_posterior[boundary]",
    "of_a_gallery_model[gaussian-process]",
    "the_posterior_of_quadrature[Laplace",
    "test_the_posterior_is_that_of_the_clean_studies[0]",
    "test_the_mm_posterior_is_calibrated",
    "test_a_batch_takes_models_without_equations",
    "test_counts_that_only_numpyro_can_simulate_go_to_nuts",
    "test_a_row_with_no_trials_changes_nothing",
    "test_the_classical_posterior_in_float32_is_that_in_float64",
    "test_chains_go_on_under_another_plan",
    "test_the_examples_run[methods.md]",
    "test_the_bandwidth_is_tuned_to_one_acceptance_in_a_thousand",
    "test_both_posteriors_of_a_level_of_zeros_equal_quadrature",
    "test_a_batch_whose_models_builders_and_reduce_all_run_numpyro",
    "test_under_mcmc_a_short_warm_up_is_made_up",
    "test_formula_models_stack_under_jit_and_vmap",
    "ends_as_one_that_was_not[classical]",
    "test_algorithm_1_is_the_reference_in_a_tpus_float32",
    "where_those_of_nuts_do_not[poisson]",
    "test_clean_data_seldom_get_a_warning",
    "test_its_classical_posterior_is_that_of_the_marginal_likelihood",
    "test_the_simulator_and_the_jacobian_match_dense_matrices_and_plain",
    "beyond_the_limits_is_refused[1700000",
    "test_a_variance_of_zero_gives_the_ordinary_posterior",
    "test_a_slope_that_does_not_vary_has_nearly_the_posterior_of_nuts",
    "test_a_small_cell_has_the_posterior_that_the_papers_equations",
    "test_calibration_fails_without_the_jacobian",
    "test_a_run_that_was_handed_over_resumes",
    "test_the_estimate_lies_amid_the_posterior",
    "untouched[formulas]",
    "test_unclipped_its_posterior_is_the_classical_one",
    "test_one_fit_uses_twenty_devices",
    "test_the_black_box_is_adjusted_and_ignores",
    "test_a_program_from_jaxs_own_cache",
    "also_from_the_typical_sample[False]",
    "test_the_papers_equations_stay_where",
    "test_the_pooled_posterior_is_that_of_the_remaining_counts",
    "agree_with_our_own_driver[vectorized]",
    "test_the_size_of_an_outlier_does_not_matter[True]",
    "test_a_saturated_poisson_model_with_offsets",
    "test_the_classical_side_sees_the_rejected_rows",
    "test_adjusted_intervals_have_the_exact_width",
    "test_the_scoring_rule_ignores_newcombs_two_errors",
    "a_large_and_an_absurd_error[where1]",
    "test_either_method_can_be_forced",
    "test_a_row_set_aside_does_not_return",
    "test_masks_several_sites_and_arguments",
    "test_a_group_of_ones_has_the_posterior",
    "stops_growing[Penicillin",
    "in_any_row_order[Penicillin]",
    "of_a_gallery_model[odeint]",
    "the_posterior_of_quadrature[Uniform",
)
# These start first, so that no worker is left with one of them at the end.
_LONG_FILES = (
    "test_posteriors",
    "test_alternating",
    "test_docs",
    "test_fits",
    "test_notebooks",
    "test_calibration",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in _LONG_FILES)
    for item in items:
        if any(name in item.name for name in _SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="module")
def few_mappings():
    """Each compiled program holds memory mappings, and Linux allows a process 65,530 of them."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 40_000:
        import jax  # Not at the top: it must see the settings above.

        from robabc_jax.jit import executables

        executables.forget()
        jax.clear_caches()
        gc.collect()


def pytest_unconfigure(config):
    if _OWN_CACHE:
        shutil.rmtree(_OWN_CACHE, ignore_errors=True)
