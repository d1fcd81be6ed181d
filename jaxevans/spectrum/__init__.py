"""The questions that users ask of one problem: values of D, eigenvalues, verdicts, modes and resolvents."""
