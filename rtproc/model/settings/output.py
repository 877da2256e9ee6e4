"""Settings of the moment files."""

from rtproc.model.settings.section import Section, setting


class OutputSettings(Section):
    """Moment files."""

    fields: tuple[str, ...] | None = setting(
        None, "Fields to compute, publish and store. Default: all that apply.", ["DBZH", "VRADH"]
    )
    compress: bool = setting(True, "Compress the files, without loss.")
    overwrite: bool = setting(False, "Replace a file of the same name, in place of numbering.")
