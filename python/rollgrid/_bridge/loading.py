"""Finds the user's factory and wrappers, and hashes the code that they bring with them."""

from __future__ import annotations

import hashlib
import importlib
import json
import os
import sys
import sysconfig
from collections.abc import Callable
from typing import Any

from .errors import Refusal
from .rendering import make_renderable
from .spaces import is_a
from .unpickling import load_pickle
from .wrappers import layers

# The versions of these are recorded in place of their files.
FRAMEWORKS = ("gymnasium", "gym", "pettingzoo")
# Ids that start like this are registered by this module, which a spec therefore need not name.
REGISTRARS = {
    "MiniGrid-": "minigrid",
    "BabyAI-": "minigrid",
    "ALE/": "ale_py",
    "MinAtar/": "minatar.gym",
    "popgym-": "popgym",
}


def enter_folder(folder: str) -> None:
    """Makes `folder` current, and the first place for imports. Paths that were relative keep their meaning."""
    sys.path[:] = [os.path.abspath(path) for path in (folder, *sys.path)]
    if "PYTHONPATH" in os.environ:
        os.environ["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, os.environ["PYTHONPATH"].split(os.pathsep)))
    os.chdir(folder)


def make_registered(name: str, **kwargs: Any) -> Any:
    import gymnasium

    try:
        # Its checks repeat ours, and slow each step.
        return gymnasium.make(name, **{"disable_env_checker": True, **kwargs})
    except gymnasium.error.UnregisteredEnv:
        env_id = name.rpartition(":")[2]
        old_gym: Any = sys.modules.get("gym")
        registry = old_gym.envs.registry if old_gym else {}
        if env_id not in getattr(registry, "env_specs", registry):
            raise
        return old_gym.make(env_id, **kwargs)


class Factory:
    """Makes instances of the environment that a spec names, with its wrappers."""

    def __init__(
        self, settings: dict[str, Any], modules: list[str], only_these: bool, pickled: bytes, renders: bool
    ) -> None:
        self.renders = renders
        self.allowed = modules if only_these else None
        self.packages: set[str] = set()
        """The top-level packages that the spec's own classes and functions come from."""
        self.preloaded = set(sys.modules)
        # They may register ids.
        for module in modules:
            importlib.import_module(module)
        self.fingerprints = {"the pickled environment": load_pickle(pickled)} if pickled else {}
        self.make_inner = self.find_environment(settings["name"])
        self.wrappers = [self.find_wrapper(wrapper["name"]) for wrapper in settings["wrappers"]]
        # Each instance gets arguments of its own, since it may change them.
        self.arguments = json.dumps([settings["kwargs"], *(wrapper["kwargs"] for wrapper in settings["wrappers"])])

    def make(self) -> Any:
        kwargs, *wrapper_kwargs = json.loads(self.arguments)
        env = make_renderable(self.make_inner, kwargs) if self.renders else self.make_inner(**kwargs)
        try:
            for place, wrap in enumerate(self.wrappers):
                env = wrap(env, **wrapper_kwargs[place])
        except BaseException:
            getattr(env, "close", lambda: None)()
            raise
        self.packages.update(type(layer).__module__.partition(".")[0] for layer in layers(env))
        return env

    def find_environment(self, name: str) -> Callable[..., Any]:
        module_name, _, attribute = name.rpartition(":")
        if module_name and attribute.isidentifier():
            return self.find(module_name, attribute, "env.name")
        if module_name:
            importlib.import_module(module_name)
        self.register(attribute)
        return lambda **kwargs: make_registered(name, **kwargs)

    def register(self, env_id: str) -> None:
        """Imports the well-known package that `env_id` belongs to, if there is one and this process may."""
        module_name = next((module for start, module in REGISTRARS.items() if env_id.startswith(start)), "")
        package = module_name.partition(".")[0]
        if not package or (self.allowed is not None and package not in self.allowed):
            return
        import gymnasium

        if env_id not in gymnasium.registry:
            module = importlib.import_module(module_name)
            if package == "minatar":
                module.register_envs()

    def find_wrapper(self, name: str) -> Callable[..., Any]:
        module_name, _, attribute = name.rpartition(":")
        return self.find(module_name, attribute, "env.wrappers")

    def find(self, module_name: str, attribute: str, setting: str) -> Callable[..., Any]:
        module = importlib.import_module(module_name)
        found: Callable[..., Any] | None = getattr(module, attribute, None)
        if not callable(found):
            import difflib

            near = difflib.get_close_matches(attribute, dir(module), 1)
            hint = f"; did you mean `{near[0]}`?" if near else ""
            raise Refusal(f"module `{module_name}` has no function or class `{attribute}`", f"mend `{setting}`{hint}")
        # What a module merely imports, and Gymnasium's own `make`, would reach beyond what was allowed.
        home = f"{getattr(found, '__module__', '')}."
        is_env_class = isinstance(found, type) and any(base.__name__ == "Env" for base in found.__mro__)
        is_loader = home.startswith("gymnasium.") and not is_env_class
        allowed = [*(self.allowed or []), *(["gymnasium.wrappers"] if setting == "env.wrappers" else [])]
        if self.allowed is not None and (is_loader or not any(home.startswith(f"{it}.") for it in allowed)):
            raise Refusal(f"`{attribute}` is not an environment of this worker's modules", "define the factory in one")
        self.packages.add(module_name.partition(".")[0])
        return found

    def loaded_files(self) -> dict[str, str]:
        """Gives the path of each loaded file of the user's own, or of the package that defines the environment."""
        libraries = tuple(os.path.realpath(sysconfig.get_path(name)) + os.sep for name in ("stdlib", "platstdlib"))
        files = {}
        for name, module in list(sys.modules.items()):
            path = vars(module).get("__file__") if is_a(module, "module") else None
            package = name.partition(".")[0]
            if name in self.preloaded or package in FRAMEWORKS or not (isinstance(path, str) and os.path.isfile(path)):
                continue
            is_installed = "-packages" + os.sep in path or os.path.realpath(path).startswith(libraries)
            if not is_installed or (package in self.packages and path.endswith(".py")):
                base = os.path.basename(path)
                folders = name.split(".") if base.startswith("__init__.") else name.split(".")[:-1]
                files["/".join([*folders, base])] = path
        return files

    def code(self, expected: list[str]) -> dict[str, Any]:
        """Gives the versions, and the hashes of the loaded files and of any of `expected` that an import would find."""
        paths = self.loaded_files()
        for name in expected:
            if name not in paths and not os.path.isabs(name) and ".." not in name:
                candidates = (os.path.join(folder, name) for folder in sys.path)
                paths[name] = next(filter(os.path.isfile, candidates), "")
        versions = {"python": sys.version.split()[0]}
        versions.update(
            {name: getattr(sys.modules[name], "__version__", "") for name in FRAMEWORKS if name in sys.modules}
        )
        hashes = {name: file_hash(path) for name, path in paths.items() if path}
        return {"files": {**hashes, **self.fingerprints}, "versions": versions}


def file_hash(path: str) -> str:
    """Line endings are left out, since a checkout may change them."""
    with open(path, "rb") as file:
        return hashlib.sha256(file.read().replace(b"\r\n", b"\n")).hexdigest()
