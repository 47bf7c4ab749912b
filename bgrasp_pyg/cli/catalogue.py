"""What the config folder offers: its help page and its keys."""

from pathlib import Path
from string import Template

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf


def help_page(folder: Path) -> str:
    """Hydra's own page in half the time: it copies all its sources for each group that it lists."""
    with initialize_config_dir(str(folder), version_base="1.3"):
        config = compose("config", return_hydra_config=True)
    settings = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    groups = "".join(
        f"{group}: {', '.join(file.stem for file in files)}\n"
        for group, files in _groups(folder).items()
    )
    return Template(config.hydra.help.template).substitute(
        APP_CONFIG_GROUPS=groups, CONFIG=OmegaConf.to_yaml(settings)
    )


def known_keys(folder: Path) -> list[str]:
    keys = [str(key) for key in OmegaConf.load(folder / "config.yaml")]
    for group, files in _groups(folder).items():
        keys.append(group)
        if group != "experiment":
            keys += [f"{group}.{key!s}" for file in files for key in OmegaConf.load(file)]
    return keys


def _groups(folder: Path) -> dict[str, list[Path]]:
    groups: dict[str, list[Path]] = {}
    for file in sorted(folder.glob("*/*.yaml")):
        groups.setdefault(file.parent.name, []).append(file)
    return groups
