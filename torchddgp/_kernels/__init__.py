"""GPyTorch kernels as float64 functions of points, with a fused path and the metric that they see."""
