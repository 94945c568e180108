"""The words that headers and labels use, in the main languages of surveillance bulletins."""

import re
import unicodedata
from functools import lru_cache


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


DATE = _set("date dates datum fecha data tanggal meldedatum onset timestamp datetime dt дата 日期")
DAY = _set("day days jour jours dia dias tag tage giorno dag hari")
WEEK = _set(
    "week weeks weekly wk epiweek isoweek mmwrweek yearweek weeknum weekno epiwk ew semaine semana sem se "
    "semaines semanas woche kw meldewoche kalenderwoche settimana minggu неделя"
)
MONTH = _set("month months monthly mon yearmonth mois mes monat meldemonat mese maand bulan месяц")
QUARTER = _set("quarter qtr trimestre quartal")
YEAR = _set("year years yr epiyear isoyear mmwryear annee an ano anio jahr meldejahr anno jaar tahun год")
TIME = (
    DATE | DAY | WEEK | MONTH | QUARTER | YEAR | _set("time times t period periode periodo zeit temps tiempo")
)
START = _set(
    "start starting begin beginning commencing from first debut inicio ini desde beginn von "
    "startdate weekstart"
)
END = _set("end ending ended to until last fin fim hasta ende bis enddate weekend weekending")
SEASON = _set("season saison temporada stagione seizoen")
# Latin America's "semana epidemiológica" starts on Sunday, as the MMWR week does.
MMWR = _set("mmwr mmwrweek mmwryear cdc epidemiologica epidemiologicas epidem se")
# Dates that say when a file was handled, not when anyone fell ill.
BOOKKEEPING = _set(
    "modified updated update lastupdated created extracted extraction download downloaded exported "
    "published publication release version datenstand atualizacao actualizacion birth dob"
)

CASES = _set(
    "cases case count counts cas casos caso casi falle faelle fallzahl anzahl kasus gevallen incidence "
    "confirmed suspected probable notifications infected infections newcases confirmados confirm "
    "casecount reports positive positives positivi случаи"
)
NEW = _set("new daily weekly nouveaux nuevos novos nuovi neue")
SMOOTHED = _set("smoothed rolling moving average avg mean glissante moyenne")
DERIVED = SMOOTHED | _set("estimated max median previous expected")
# These mark an estimate only beside a word for cases; elsewhere they name Nord Est or Upper Nile.
ESTIMATE = _set("est lower upper min change")
# Short words for time that are also places (Long An, Mon State, Sergipe) or abbreviations.
AMBIGUOUS_TIME = _set("an se mon t sem tag dia mes ew dt weekly monthly onset")
MEASURE = _set(
    "indicator indicateur indicador indikator indicatore measure mesure medida kennzahl metric variable "
    "unit units statistic"
)
LEVEL = _set("level lvl niveau nivel ebene livello tingkat scale tier")
AMOUNT = _set("n value values number total valor valeur wert nombre aantal freq frequency")
CUMULATIVE = _set(
    "cumulative cum cumul cumulated accumulated cumule cumules cumulees cumulatif cumulatifs acumulados "
    "acumulado acumuladas acumulada acum kumuliert kumulierte kumulativ kumulative kumulatif cumulatief "
    "cumulativi cumulati ytd"
)
RATE = _set(
    "rate rates percent percentage pct proportion ratio cfr taux tasa taxa tasso inzidenz 100k "
    "letalite letalidad letalidade"
)
OUTCOME = _set(
    "deaths death died dead fatalities mortality killed deces muertes defunciones obitos todesfalle "
    "todesfall todesfaelle morts fallecidos mortes decessi sterfgevallen kematian meninggal "
    "recovered hospitalised hospitalized tests tested"
)
POPULATION = _set(
    "population pop popn inhabitants residents habitants poblacion populacao einwohner bevolkerung"
)
_IDENTIFIER = _set("id uid code fips iso iso2 iso3 snomed flag pcode")
_ATTRIBUTE = POPULATION | _set("latitude longitude age index part sort")
SUBJECT = _set(
    "country province state region district county department city location loc place area admin1 admin2 "
    "disease condition pathogen pays departement provincia municipio bundesland landkreis krankheit"
)

_TOTAL = re.compile(
    r"(grand |sub ?|annual |yearly |national )?(totals?|totale|totaux|totaal|sum|summe|gesamt|insgesamt|"
    r"gesamtergebnis|overall|jumlah|итого|всего|合计)\b.*"
    r"|.*\btotal|both( sexes)?|tous|toutes|todos|todas|alle|tutti|ensemble"
    r"|all( (ages?|age groups|sexes|regions|areas|districts|provinces|states|counties|countries))?"
)
_GRAND_TOTAL = re.compile(
    r"(grand |national )?(totals?|totale|totaux|totaal|sum|summe|gesamt|insgesamt|gesamtergebnis|overall|"
    r"jumlah|итого|всего|合计)( (general|générale?|geral|generale|national|nacional))?"
)
_NATIONAL = _set("national nationwide countrywide nacional nazionale nasional bundesweit") | {"whole country"}
# How software writes an empty cell, as against a person's statement that there was no report.
_EMPTY = _set("na n/a n.a. nan nat null none nil <na> . .. ... … : - -- – — \\n") | {""}
_UNKNOWN = _set(
    "nr n/r nd n/d n.d. s/d s/i u n nn nc np ? unknown unk missing unavailable pending tbd inconnu "
    "desconocido unbekannt k.a. ignorado"
) | {
    "not reported",
    "no report",
    "no data",
    "not available",
    "not applicable",
    "sin datos",
    "em branco/ign",
    "ign/em branco",
}
# A spreadsheet's errors, in any language: #REF!, #DIV/0!, #¡VALOR!, #N/A, #NV, Err:502 and ####.
_ERROR = re.compile(
    r"#[¡¿]?[^\W\d][\w/]*[!?]|#N/?[ABDV]|#BEZUG|#GETTING_DATA|Err: ?\d{3}|#{3,}", re.IGNORECASE
)
# A unit of time within one word, as in "absweek". "Biweek", "weekday" and "casesperweek" are not weeks.
_JOINED_UNIT = re.compile(
    r"(abs|absolute|rel|relative|cum|seq|running|study|sim|model|outbreak|epi|epid|epidemic|epidemiological|"
    r"iso|mmwr|cdc|cal|calendar|report|reporting|onset|obs|surveillance|flu|season|time|num|no|nr|year|yr|"
    r"berichts|erkrankungs|epidemie)?(?P<unit>week|wk|woche|semaine|semana|settimana|day|month)"
    r"(no|nr|nb|num|number|numero|nummer|idx|index|seq|epi|abs)?"
)


def folded(text: str) -> str:
    """Return text in lower case and with its spaces normalised, for comparison."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def unaccented(text: str) -> str:
    """Return `folded` text with its accents removed."""
    return "".join(c for c in unicodedata.normalize("NFKD", folded(text)) if not unicodedata.combining(c))


def simplified(text: str) -> str:
    """Return `unaccented` text without the spaces and punctuation between its words."""
    return re.sub(r"[\s_\-–.'’/]+", "", unaccented(text))


@lru_cache(maxsize=4096)
def words(header: str) -> frozenset[str]:
    """Return the set of words in a header, which may be joined by spaces, punctuation or capitals."""
    header = {"dd": "day", "mm": "month", "yy": "year", "yyyy": "year"}.get(header.lower(), header)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header)
    found = re.findall(r"[^\W_]+", f"{unaccented(spaced)} {unaccented(header)}")
    units = [match["unit"] for word in found if word not in TIME and (match := _JOINED_UNIT.fullmatch(word))]
    return frozenset(found + units)


def is_descriptive(header: str) -> bool:
    """Return whether a header names a code or an attribute of a row, where a count might have been."""
    header_words = words(header)
    if header_words & _IDENTIFIER or simplified(header) in ("lat", "lon", "long", "lng"):
        return True
    # "Cases in residents" and "Age 0-4" are counts.
    return bool(header_words & _ATTRIBUTE) and not (
        header_words & CASES or ("age" in header_words and any(map(str.isdigit, header_words)))
    )


def mentions_rate(header: str) -> bool:
    """Return whether a header names a rate or a proportion. ``Cases per week`` is neither."""
    per_people = r"%|(\b|_)(per|pour|por|pro|je)[ _]?(1\d|capita|million|thousand|hundred)|/ ?10[0^]"
    return bool(words(header) & RATE or re.search(per_people, folded(header)))


def is_total(cell: str) -> bool:
    """Return whether a label marks a row or column that adds up others."""
    return bool(_TOTAL.fullmatch(folded(cell).replace("_", " ").strip(" :*")))


def is_aggregate(cell: str) -> bool:
    """Return whether a label marks a total or the whole country, either of which includes other rows."""
    return is_total(cell) or folded(cell) in _NATIONAL


def is_grand_total(cell: str) -> bool:
    """Return whether a label marks the total of everything, unlike "Subtotal" or "North total"."""
    label = folded(cell).replace("_", " ").strip(" :*")
    return bool(_GRAND_TOTAL.fullmatch(label) or label in _NATIONAL) or (
        is_total(cell) and label.startswith(("all", "both", "tou", "tod"))
    )


def is_empty(cell: str) -> bool:
    """Return whether a cell is blank, in any program's spelling."""
    return cell.casefold() in _EMPTY


def is_unknown(cell: str) -> bool:
    """Return whether a cell says outright that there was no report."""
    return cell.casefold() in _UNKNOWN


def is_error(cell: str) -> bool:
    """Return whether a cell holds a spreadsheet's error in place of its value."""
    return cell[:1] in "#E" and bool(_ERROR.fullmatch(cell))


def has_value(cell: str) -> bool:
    """Return whether a cell is neither blank, nor unknown, nor an error."""
    return not (is_empty(cell) or is_unknown(cell) or is_error(cell))


def mentions_running_total(text: str) -> bool:
    """Return whether a header or a label names cumulative counts."""
    phrase = r"running (total|sum)|\bto date\b|\bso far\b|since (the )?(start|beginning)|a ce jour|a la fecha"
    return bool(words(text) & CUMULATIVE or re.search(phrase, re.sub("[_-]", " ", unaccented(text))))


def is_revision(header: str) -> bool:
    """Return whether a header names a date of publication, by which later rows revise earlier ones."""
    published = BOOKKEEPING - {"birth", "dob"} | {"issue", "issued", "vintage", "revision", "asof"}
    return bool(words(header) & published) or {"as", "of"} <= words(header)
