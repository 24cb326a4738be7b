"""Which reader a file needs. Each is imported only when it is used."""

from sojourn.schemas.errors import DataError, StudyError
from sojourn.schemas.study.source import Format
from sojourn.warehouse.readers.base import Reader, Request
from sojourn.warehouse.readers.files import FORMATS, File, dictionary_files

_SIGNATURES: dict[bytes, Format] = {
    b"PAR1\x15": "parquet",
    b"ARROW1": "arrow",
    b"<stata_dta>": "stata",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"HEADER RECORD*******": "xport",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas",
    **dict.fromkeys([b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"], "r"),
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
}


def format_of(file: File) -> Format:
    """By the file's first bytes, or else by its name."""
    start = file.start(32)
    if not start:
        raise DataError(f"{file}: the file is empty.")
    if start.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise DataError(f"{file}: this is a web page, not data. The download may have stopped at a log-in page.")
    by_name = FORMATS.get(file.suffix, "delimited")
    # Text is often saved under a workbook's name.
    otherwise = "delimited" if by_name == "excel" and file.suffix == ".xls" else by_name
    return next((format for signature, format in _SIGNATURES.items() if start.startswith(signature)), otherwise)


def open_reader(file: File, request: Request) -> Reader:
    dictionaries = dictionary_files(request.options, file, request.folder, request.place)
    reader = _by_format(file, request, [other for other in dictionaries if other.suffix != ".sdf"])
    for variable_list in (other for other in dictionaries if other.suffix == ".sdf"):
        from sojourn.warehouse.readers.dictionaries.sdf import read_questions

        questions = read_questions(variable_list, request.place)
        for name in reader.names:
            if question := questions.get(name.upper()):
                reader.labels[name], reader.questions[name] = question.title, (question.name, question.year)
    return reader


def _by_format(file: File, request: Request, dictionaries: list[File]) -> Reader:
    found = format_of(file)
    format = request.options.format or found
    if format == "delimited" and (dictionaries or file.suffix == ".dct"):
        from sojourn.warehouse.readers.described import Described

        return Described(
            file,
            request,
            [file, *(other for other in dictionaries if other != file)] if file.suffix == ".dct" else dictionaries,
        )
    if any(format != "sas" or dictionary.suffix != ".sas7bcat" for dictionary in dictionaries):
        raise StudyError(f"{request.place} dictionary: {file} describes its own columns. Remove the key.")
    if format == "delimited":
        from sojourn.warehouse.readers.delimited import Delimited

        return Delimited(file, request)
    if format in ("parquet", "arrow"):
        from sojourn.warehouse.readers.columnar import Columnar

        return Columnar(file, request, format)
    if format == "r":
        from sojourn.warehouse.readers.rfiles import RFile

        return RFile(file, request)
    if format == "excel":
        from sojourn.warehouse.readers.excel import Excel

        return Excel(file, request)
    from sojourn.warehouse.readers.statistical import Statistical

    return Statistical(file, request, format, dictionaries)
