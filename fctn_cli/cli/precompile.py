"""fctn precompile"""

from fctn_cli.cli.process import prepare_libraries
from fctn_cli.cli.progress import log, start_logging
from fctn_cli.errors import InputError


def precompile() -> None:
    """Compile all loops now and cache them, so that no job has to. Run it when you build a container image."""
    prepare_libraries(1)
    from fctn_cli.compiled.cache import folders_used
    from fctn_cli.precompiling import call_every_kernel

    call_every_kernel()
    if not folders_used:
        raise InputError("The compiled loops could not be stored. Set NUMBA_CACHE_DIR to a folder that you can write.")
    start_logging(quiet=False)
    log.info("The compiled loops are in %s.", " and ".join(sorted(map(str, folders_used))))
