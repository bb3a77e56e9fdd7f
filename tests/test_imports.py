"""No module imports itself, by any path."""

from graphlib import TopologicalSorter

import grimp


def test_there_is_no_import_cycle():
    """The contracts of `lint-imports` miss a cycle through a folder's own `__init__.py`."""
    graph = grimp.build_graph("nojump_torch", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    TopologicalSorter(imports).prepare()  # a CycleError lists the modules
