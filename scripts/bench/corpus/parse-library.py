"""Work for Python: parses and compiles its own library, until it has the size given in bytes."""
import ast
import pathlib
import sys


def anonymous_bytes():
    _, resident, shared = pathlib.Path("/proc/self/statm").read_text().split()[:3]
    return (int(resident) - int(shared)) * 4096


modules = []
for path in sorted(pathlib.Path(ast.__file__).parent.rglob("*.py")):
    try:
        source = path.read_text(encoding="utf-8")
        tree = ast.parse(source)
        modules.append((source, tree, compile(tree, str(path), "exec")))
    except (OSError, SyntaxError, ValueError):
        continue
    if anonymous_bytes() > int(sys.argv[1]) + 2**21:
        break
print(len(modules), flush=True)
sys.stdin.read()
