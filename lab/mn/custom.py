# The file for `mn --custom`. Mininet runs it under its own Python, and copies every global name in it.


def _load_fairmeter() -> "dict[str, object]":
    import shlex
    import sys

    try:
        from fairmeter.lab.mn._plugin._launch import load_plugin
    except ImportError as error:
        command = " ".join(map(shlex.quote, sys.argv))
        sys.stderr.write(
            f"error: this mn runs under {sys.executable}, which cannot import fairmeter ({error}).\n"
            "Run the same command under the Python that has it:\n\n"
            f'    sudo "$(fairmeter plugin-path --python)" {command}\n\n'
            "or use `fairmeter mn`, which loads the plugin by itself.\n"
        )
        sys.exit(2)  # after any other exception, mn would kill processes by name
    return load_plugin()


globals().update(_load_fairmeter())
