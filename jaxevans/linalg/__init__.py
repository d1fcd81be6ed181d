"""Small dense linear algebra on many matrices at once. Knows nothing of ODEs.

A batch of matrices has shape (rows, columns, lanes). With the batch last, XLA vectorizes across matrices, which is
several times faster for small ones than `vmap` of `@` or batched LAPACK, and needs no host call on a GPU.
"""
