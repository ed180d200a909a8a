"""Wording a failure for the command line, which is the only part that knows its flags."""

from napari_rpnn import errors

_REMEDIES: dict[type, str] = {
    errors.OutputExistsError: "choose another name, or replace it with --overwrite",
    errors.UnfinishedRunError: "go on with --resume, or start again with --overwrite",
    errors.CannotResumeError: "start again with --overwrite",
    errors.SharpBandsMissingError: "fuse that band, or if it is the sharp image's, fuse with --with-sharp",
    errors.SceneTooLargeError: "fuse it in parts with --area or --region",
}


def explain(error: BaseException) -> str:
    """Describe a failure on one line, with the flag that resolves it if there is one."""
    if remedy := _REMEDIES.get(type(error)):
        return f"{' '.join(error.args[0].split())}: {remedy}."
    sentence = errors.describe_error(error)
    return f"{sentence} Add --debug for the traceback." if sentence.startswith("Unexpected") else sentence
