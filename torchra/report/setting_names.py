"""Settings and their values in words, for axes, legends and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchra.report.titles import TIMES, counted
from torchra.user_code import object_name

# The words and the unit of each key.
_NAMES = {
    "radio.frequency_ghz": ("carrier frequency", "GHz"),
    "radio.power_dbm": ("transmit power", "dBm"),
    "radio.noise_dbm": ("noise power", "dBm"),
    "radio.link": ("link", ""),
    "radio.power_control": ("power control", ""),
    "radio.power_limit": ("power limit for each", ""),
    "radio.cooperation": ("cooperation", ""),
    "radio.bandwidth_mhz": ("bandwidth", "MHz"),
    "radio.subcarriers": ("number of subcarriers", ""),
    "array.position_m": ("array position", "m"),
    "array.shape": ("array size", "elements"),
    "array.spacing_wavelengths": ("element spacing", "wavelengths"),
    "array.pattern": ("element pattern", ""),
    "array.pattern_file": ("element pattern", ""),
    "array.pattern_boresight": ("boresight axis of the pattern", ""),
    "array.pattern_up": ("upward axis of the pattern", ""),
    "array.pattern_clockwise": ("clockwise pattern", ""),
    "array.pattern_peak_dbi": ("peak gain", "dBi"),
    "array.directivity": ("directivity factor p", ""),
    "array.polarization": ("polarization", ""),
    "array.max_steer_deg": ("largest steering angle", "degrees"),
    "array.normal": ("unmoved normal", ""),
    "array.roll_deg": ("unmoved roll", "degrees"),
    "array.visibility": ("users must be in front", ""),
    "array.positions_wavelengths": ("layout", ""),
    "array.movable_wavelengths": ("region of the elements", "wavelengths"),
    "array.min_spacing_wavelengths": ("least element spacing", "wavelengths"),
    "array.panels": ("number of panels", ""),
    "array.panel_radius_m": ("distance of the panels from the mast", "m"),
    "array.min_panel_angle_deg": ("least angle between panels", "degrees"),
    "array.max_turn_deg": ("largest turn", "degrees"),
    "array.downtilt_range_deg": ("downtilt range", "degrees"),
    "array.max_roll_deg": ("largest roll", "degrees"),
    "array.codebook_deg": ("codebook", ""),
    "array.ports": ("ports of the array", ""),
    "sites": ("sites", ""),
    "sites.file": ("table of sites", ""),
    "sites.bearings": ("kind of bearings", ""),
    "terminal.antennas": ("antennas per receiver", ""),
    "terminal.streams": ("streams per receiver", ""),
    "terminal.spacing_wavelengths": ("spacing of a receiver's antennas", "wavelengths"),
    "terminal.movable_wavelengths": ("region of a user's antennas", "wavelengths"),
    "terminal.min_spacing_wavelengths": ("least spacing of a user's antennas", "wavelengths"),
    "terminal.ports": ("ports of a user", ""),
    "require.rate": ("required rate", "bit/s/Hz"),
    "require.target_dbm": ("required power at a target", "dBm"),
    "require.protected_dbm": ("interference limit", "dBm"),
    "random.drops": ("number of drops", ""),
    "random.users": ("number of users", ""),
    "random.eavesdroppers": ("number of eavesdroppers", ""),
    "random.targets": ("number of targets", ""),
    "random.protected": ("number of protected receivers", ""),
    "random.radius_m": ("cell radius", "m"),
    "random.user_height_m": ("user height", "m"),
    "random.clusters": ("number of clusters", ""),
    "random.rcs_m2": ("radar cross section of a cluster", "m²"),
    "random.seed": ("seed of the drops", ""),
    "random.sector_deg": ("sector width", "degrees"),
    "random.in_front": ("users in front of their site", ""),
    "random.sites": ("number of sites", ""),
    "random.site_spacing_m": ("distance between sites", "m"),
    "random.users_per_site": ("users per site", ""),
    "random.paths": ("number of paths", ""),
    "random.rician_factor": ("Rician factor", "linear"),
    "random.path_loss_db": ("path loss at 1 m", "dB"),
    "random.path_loss_exponent": ("path loss exponent", ""),
    "random.angles": ("law of the angles", ""),
    "random.delay_spread_ns": ("delay spread", "ns"),
    "users.file": ("table of users", ""),
    "paths.file": ("file of paths", ""),
    "step_deg": ("motor step", "degrees"),
    "error_deg": ("RMS pointing error", "degrees"),
    "position_error_mm": ("RMS error of the elements' positions", "mm"),
    "user_error_m": ("RMS error of the users' positions", "m"),
    "channel_error_db": ("relative channel error", "dB"),
    "share": ("shared by all drops", ""),
    "seed": ("seed of the method", ""),
    "dtype": ("precision", ""),
}
# The keys whose lists are too long to show, with what they count.
_COUNTED = {"array.codebook_deg": "direction", "array.positions_wavelengths": "element", "sites": "site"}
# The keys whose values need no further words.
_SELF_EVIDENT = ("radio.link", "precoder", "objective", "array.shape", *_COUNTED)


def _words_and_unit(key: str) -> tuple[str, str]:
    """Other keys are words already, such as "effort", or they name an option, such as "ao.rounds"."""
    owner, _, name = key.rpartition(".")
    words = name.replace("_", " ") + (f" of {owner}" if owner else "")
    return _NAMES.get(key.lower(), (words, ""))


def setting_heading(key: str) -> str:
    """Such as "transmit power (dBm)"."""
    words, unit = _words_and_unit(key)
    return f"{words} ({unit})" if unit else words


def axis_label(key: str) -> str:
    heading = setting_heading(key)
    return heading[:1].upper() + heading[1:]


class SettingNames:
    """The words for the values in a grid. Two values of one key never get the same words."""

    def __init__(self, vary: Mapping[str, Sequence[Any]]) -> None:
        self._vary = vary
        words = {key: [_value_words(key, value) for value in values] for key, values in vary.items()}
        self._words = {key: numbered(names, "{} (no. {})") for key, names in words.items()}

    def value(self, key: str, value: Any) -> str:
        """For a table's cell or an axis, whose heading has the unit."""
        return self._words[key][self._vary[key].index(value)]

    def phrase(self, key: str, value: Any) -> str:
        """For a legend, such as "transmit power 10 dBm"."""
        shown = self.value(key, value)
        if key.lower() in _SELF_EVIDENT:
            return f"{shown} precoder" if (key, shown) == ("precoder", "optimal") else shown
        words, unit = _words_and_unit(key)
        if words.startswith("number of "):
            return f"{words.removeprefix('number of ')}: {shown}"
        return f"{words}: {shown} {'' if value is None else unit}".rstrip()


def _value_words(key: str, value: Any) -> str:
    key = key.lower()
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return _list_words(key, value)
    if key == "precoder" and value != "optimal":
        return str(value).upper()
    if key == "objective" and value == "wsr":
        return "WSR"
    if not isinstance(value, str | int | float | dict):
        is_torch = type(value).__module__ == "torch"
        return str(value).removeprefix("torch.") if is_torch else object_name(value).partition(":")[2]
    return str(value).rpartition(":")[2] if key == "formulation" else str(value)


def _list_words(key: str, values: Sequence[Any]) -> str:
    if key in _COUNTED:
        is_one_row = not any(isinstance(entry, list | tuple | dict) for entry in values)
        return counted(1 if is_one_row else len(values), _COUNTED[key])
    if key == "array.downtilt_range_deg":
        return " to ".join(map(str, values))
    return f" {TIMES} ".join(map(str, values)) if len(values) == 2 else f"({', '.join(map(str, values))})"


def numbered(names: list[Any], form: str) -> list[Any]:
    """A name that stands several times is put into the `form`, with its number among them."""
    return [
        form.format(name, names[: place + 1].count(name)) if names.count(name) > 1 else name
        for place, name in enumerate(names)
    ]
