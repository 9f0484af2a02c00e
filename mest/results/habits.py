"""What to use in place of the members of statsmodels' results and models that mest lacks."""

from typing import NoReturn

from mest.exceptions import MissingMember

_NO_LIKELIHOOD = (
    "Estimating equations need no likelihood. GLM results have llf, aic, bic and deviance, and GEE "
    "results have qic(). To compare nested models, use wald_test or score_test."
)
_TESTS = "Use wald_test, wald_test_terms or score_test, which allow for the chosen covariance."
_RESULTS = {
    "llf llf_scaled llnull aic bic bic_llf bic_deviance info_criteria qic deviance null "
    "null_deviance set_null_options get_distribution predict_prob im_ratio": _NO_LIKELIHOOD,
    "llr llr_pvalue compare_lr_test compare_lm_test compare_f_test fvalue f_pvalue el_test": _TESTS,
    "conf_int_el": "Use conf_int(method='score').",
    "t_test_pairwise": "Use t_test, with a row for each pair, or conf_band on their transform.",
    "rsquared rsquared_adj prsquared pseudo_rsquared": (
        "Only least squares, a Gaussian GLM, has rsquared. For another GLM, the share of deviance "
        "explained is 1 - deviance / null_deviance."
    ),
    "ssr ess centered_tss uncentered_tss mse mse_model mse_resid mse_total scale chisq "
    "pearson_chi2": "A GLM has deviance, null_deviance, pearson_chi2 and scale.",
    "HC0_se HC1_se HC2_se HC3_se standard_errors": "Use get_robustcov_results('HC3').bse, say.",
    "cov cov_HC0 cov_HC1 cov_HC2 cov_HC3 cov_naive cov_robust cov_robust_bc cov_params_default "
    "bcov_scaled bcov_unscaled": "Use cov_params(), after get_robustcov_results for another kind.",
    "normalized_cov_params eigenvals condition_number sparsity bandwidth": (
        "components.bread is the derivative of the equations, and cov_params() the covariance."
    ),
    "get_influence get_hat_matrix_diag outlier_test get_diagnostic": (
        "Use influence() or plot_influence(), which show how far each unit pulls the estimates."
    ),
    "mu fittedvalues pred_table": "Use predict().",
    "resid resid_response resid_pearson resid_deviance resid_dev resid_working resid_anscombe "
    "resid_anscombe_scaled resid_anscombe_unscaled resid_generalized resid_centered centered_resid "
    "resid_split split_resid resid_centered_split split_centered_resid wresid sresid "
    "plot_added_variable plot_ceres_residuals plot_partial_residuals": (
        "A regression has resid, a GEE resid_pearson too, and a GLM resid_deviance as well. For "
        "any model, model.psi(params) gives each row's part in the equations."
    ),
    "mle_retvals mle_settings method fit_history fit_options history iterations maxiter ctol "
    "score_norm params_niter first_dep_update initialize": (
        "A fit that fails raises, so results are converged. See converged and derivative."
    ),
    "cov_struct params_sensitivity sensitivity_params plot_isotropic_dependence": (
        "GEE results have cov_struct, dep_params and working_correlation."
    ),
    "family q weights": "Look on results.model.",
    "k_constant": "It is the number of columns of exog less df_model.",
}
_MODELS = {
    "loglike loglikeobs loglike_mu get_distribution": _NO_LIKELIHOOD,
    "score score_obs score_factor": "Use psi(params), which has a row for each observation.",
    "hessian hessian_factor information": "Use jacobian(params), or results.components.bread.",
    "fit_regularized": "Write the penalty's gradient into psi.",
    "fit_constrained": "Put what is fixed in an offset, or use results.score_test.",
    "score_test compare_score_test": "Use score_test on the results of the larger model.",
    "df_model df_resid qic deviance": "Look on the results of fit().",
}
ON_RESULTS, ON_MODELS = (
    {name: advice for names, advice in table.items() for name in names.split()}
    for table in (_RESULTS, _MODELS)
)


def explain_absence(owner: object, name: str, advice: dict[str, str]) -> NoReturn:
    """For `__getattr__`."""
    try:
        object.__getattribute__(owner, name)
    except AttributeError:
        # Python also comes here after a property has raised, whose own error says more.
        if name not in advice or hasattr(type(owner), name):
            raise
    raise MissingMember(f"{type(owner).__name__} has no {name}. {advice.get(name, '')}")
