"""The names that flags and configs give to solvers, losses, optimisers and operators.

Each entry is "module:name", loaded on use so that `--help` imports no JAX. To offer another, add
a line. A solver gets those keys of the config's [solver] table that its class has as fields.
"""

SOLVERS = {
    "analytic": "jaxvel.solvers:FocusingUpdate",
    "auto": "jaxvel.solvers.updates.hybrid:Automatic",
    "gauss-newton": "jaxvel.solvers:GaussNewtonUpdate",
    "gradient": "jaxvel.solvers:GradientUpdate",
    "hybrid": "jaxvel.solvers:Hybrid",
    "image-gather": "jaxvel.solvers:ImageGatherUpdate",
    "dix": "jaxvel.solvers:DixUpdate",
    "hubral": "jaxvel.solvers:HubralUpdate",
    "replacement": "jaxvel.solvers:ReplacementUpdate",
    "deformation": "jaxvel.solvers:DeformationUpdate",
}

LOSSES = {
    "alignment": "jaxvel.analysis:Alignment",
    "semblance": "jaxvel.analysis:Semblance",
    "differential-semblance": "jaxvel.analysis:DifferentialSemblance",
    "stack-power": "jaxvel.analysis:StackPower",
    "envelope-stack": "jaxvel.analysis:EnvelopeStack",
    "focus-time": "jaxvel.analysis:FocusTime",
}

OPTIMISERS = {
    name: f"optax:{name}"
    for name in (
        *("lbfgs", "adabelief", "adadelta", "adagrad", "adam", "adamax", "adamw", "amsgrad"),
        *("lion", "nadam", "radam", "rmsprop", "rprop", "sgd", "yogi"),
    )
}

# A class with a `for_survey(survey, scales, model, *, depth)` is built by it.
OPERATORS = {
    "rays": "jaxvel.operators:RayOperator",
    "beams": "jaxvel.operators:BeamOperator",
    "recursive": "jaxvel.operators:RecursiveOperator",
    "phase-shift": "jaxvel.operators:PhaseShiftOperator",
    "eigen": "jaxvel.operators:EigenOperator",
    "local": "jaxvel.operators:LocalOperator",
}
