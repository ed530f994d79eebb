"""One module for each command. Import JAX only inside the function, to keep --help quick."""
