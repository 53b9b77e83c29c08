"""The smooth fit: softmax weights at one high degree, with a penalty on their roughness.

`model.py` is the statistics, and `program.py` puts the steps together as one function of arrays.
"""
