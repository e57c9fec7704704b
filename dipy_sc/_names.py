"""The values that options take. Front ends read them here, without loading numpy."""

DISCRETE_METHODS = ("auto", "search", "isc", "imoc", "imoc+1opt", "milp")
DESIGN_METHODS = (*DISCRETE_METHODS, "imoc+1opt+cnlo")
ORDER_METHODS = ("auto", "search", "isc")
OBJECTIVES = ("auto", "separation", "fit")
MAX_NOISE = 1.1  # the default
ORDER_OBJECTIVES = ("separation", "duty_cycle")
B0_RULES = ("all", "none", "proportional")
SHELL_WEIGHT_RULES = ("count", "equal")

WRITABLE_FORMATS = ("fsl", "mrtrix", "siemens", "philips", "ge", "camino", "dsistudio")
READABLE_FORMATS = (*WRITABLE_FORMATS, "directions", "caruyer", "rasb")
