"""Sentences that the terminal and the page share."""

from bgrasp_pyg.results.posterior import Posterior


def describe_method(posterior: Posterior) -> str:
    info, problem = posterior.info, posterior.problem
    method = {"nuts": "NUTS", "map": "MAP only", "laplace": "Laplace approximation", "svi": "SVI"}
    name, likelihood = info["inference"]["method"], info["likelihood"]
    rows = (
        f"{int((problem.columns >= 0).sum()):,} {'snapshots' if problem.is_stationary else 'times'}"
    )
    text = (
        f"{problem.graph.num_nodes:,} nodes, {problem.graph.num_edges:,} edges, {rows}. "
        f"{method.get(name, name)}, {likelihood['form']} likelihood ({likelihood['solver']}), "
        f"{info['map']['kind']} MAP."
    )
    for entry in info["approximations"]:
        if entry["name"] == "linearized_reaction":
            use = "corrected by importance weights" if entry["corrected"] else "not corrected"
            text += f" Reaction linearized and {use} (Pareto k {entry['pareto_k']:.2f})."
    return text.replace(" 1 snapshots", " 1 snapshot")


def describe_recovery(recovery: dict[str, float] | None) -> str:
    parts = []
    if recovery and "log_weight_correlation" in recovery:
        parts.append(f"log-weights correlate {recovery['log_weight_correlation']:.3f}")
    if recovery and "hdi_coverage" in recovery:
        parts.append(f"95% HDIs cover {recovery['hdi_coverage']:.0%} of the weights")
    return f"Against the known truth, {' and '.join(parts)}." if parts else ""
