"""The default method, and models of several outputs or fidelities that are put together from single fits."""
