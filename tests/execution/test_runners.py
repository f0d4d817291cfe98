"""What a `Graphs` runner keeps on the cluster."""

import gc

from bbo_dask.graph.runners import Graphs


def test_persisted_values_stay_while_a_later_graph_needs_them_in_a_list(client):
    runner = Graphs(client)
    (parts,) = runner.persist([runner.task("part", abs, -n) for n in (1, 2)])
    keys, total = {part.key for part in parts}, runner.task("total", sum, parts)
    del parts
    gc.collect()
    assert keys <= client.futures.keys()
    assert runner.value(total) == 3
