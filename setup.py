"""Maps the top-level folders into the one package, `fairmeter`."""

from setuptools import find_packages, setup

FOLDERS = {
    "fairmeter": "core",
    "fairmeter.system": "system",
    "fairmeter.plugins": "plugins",
    "fairmeter.topos": "topos",
    "fairmeter.controller": "controller",
    "fairmeter.lab": "lab",
    "fairmeter.report": "report",
    "fairmeter.reproduce": "reproduce",
    "fairmeter.cli": "cli",
}

setup(
    package_dir=FOLDERS,
    packages=[
        *FOLDERS,
        *(f"{name}.{sub}" for name, folder in FOLDERS.items() for sub in find_packages(folder)),
    ],
    package_data={
        "fairmeter": ["py.typed"],
        "fairmeter.report": ["page.*", "live.*", "sweep.html"],
        "fairmeter.lab._guest": ["*.config", "*.c"],
    },
)
