"""Keep a host's compiled code in the cache, so that only the first run waits for the compiler."""

from subgridbench.locations import cache


def keep_compiled_code() -> None:
    """Point JAX's compilation cache into ours, unless the user has chosen a folder for it.

    JAX names each entry after the program, its own version and the processor, and compiles again
    if an entry cannot be read or written.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    if jax.config.values["jax_compilation_cache_dir"] is None:
        compilation_cache.set_cache_dir(str(cache() / "compiled"))
        # Building a host compiles hundreds of small programs, which add up to several seconds.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        compilation_cache.reset_cache()  # JAX decides whether to use one at its first compilation
