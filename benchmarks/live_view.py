"""What the live view adds to a run, in a real Jupyter kernel."""

from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

CODE = """
import statistics, time
import dpty
scan = dpty.simulate_scan().load()
dpty.watch(scan, epochs=2)

def seconds(run):
    started = time.perf_counter()
    run(scan, epochs=100)
    return time.perf_counter() - started

pairs = [(seconds(dpty.watch), seconds(dpty.reconstruct)) for _ in range(5)]
ratios = sorted(watched / plain for watched, plain in pairs)
print(f"watch / reconstruct: median {ratios[2]:.3f}, from {ratios[0]:.3f} to {ratios[-1]:.3f}")
print(f"a plain run takes {statistics.median(plain for _, plain in pairs):.1f} s")
"""

if __name__ == "__main__":
    notebook = NotebookClient(new_notebook(cells=[new_code_cell(CODE)]), kernel_name="python3").execute()
    print("".join(output.get("text", "") for output in notebook.cells[0].outputs), end="")
