"""Make Dask produce an array's chunks a second time, rather than hold them all in between."""

from typing import Any

import dask
import dask.array as da
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef
from dask.utils import key_split


def reread(array: Any, *, after: Any) -> da.Array:
    """Return an equal array with tasks of its own, which start only when ``after`` is done.

    This is what ``dask.graph_manipulation.bind`` promises, but that leaves the tasks of most
    array operations shared with the original.
    """
    keys = list(flatten(array.__dask_keys__()))
    with dask.config.set({"optimization.fuse.active": True}):
        graph = array.__dask_optimize__(array.__dask_graph__(), keys)
    token = tokenize(array, after)
    name, gate = f"reread-{token}", f"gate-{token}"
    renamed = {
        key: (f"{key_split(key)}-{token}", index)
        for index, (key, node) in enumerate(graph.items())
        if not isinstance(node, DataNode)
    }
    layer: dict[Any, Any] = {key: node for key, node in graph.items() if key not in renamed}
    layer[gate] = Task(gate, _first, None, *map(TaskRef, flatten(after.__dask_keys__())))
    for key, new_key in renamed.items():
        layer[new_key] = graph[key].substitute(renamed, key=new_key)
        if not any(source in renamed for source in graph[key].dependencies):
            layer[new_key] = Task(new_key, _first, layer[new_key], TaskRef(gate))
    for key in keys:
        layer[name, *key[1:]] = Alias((name, *key[1:]), renamed.get(key, key))
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[array, after])
    return da.Array(graph, name, array.chunks, meta=array)


def _first(value: Any, *_: Any) -> Any:
    return value
