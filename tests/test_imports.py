"""The package's modules can be read in an order."""

import graphlib

import grimp


def test_there_is_no_import_cycle():
    """Imports within functions, and those under TYPE_CHECKING, count too."""
    graph = grimp.build_graph("dgapost", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # A CycleError names it.
    assert order.index("dgapost.errors") < order.index("dgapost.cli")
