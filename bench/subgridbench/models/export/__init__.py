"""A finished model as files that run without this package. Each format has a file of its own.

`to_torchscript`, `to_program` and `to_onnx` take a module in evaluation mode and an example of what
it takes, with two or more rows: a tensor, a tuple of them, or a dict. The batch size is left free.
"""
