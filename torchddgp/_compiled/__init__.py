"""Hot loops for CPUs, in C++. Each has a twin in torch, which serves other devices and other kernels."""
