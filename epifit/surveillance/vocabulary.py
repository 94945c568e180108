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
    "start starting begin beginning commencing from first debut inicio desde beginn von startdate weekstart"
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
DOUBTFUL_TIME = _set("an se mon t sem tag dia mes ew dt weekly monthly")
MEASURE = _set("indicator indicateur indicador measure metric variable unit units statistic")
AMOUNT = _set("n value values number total valor valeur wert nombre aantal freq frequency")
CUMULATIVE = _set(
    "cumulative cum cumul cumulated cumules cumulatif acumulados acumulado kumuliert kumulativ ytd"
)
RATE = _set("rate rates percent percentage pct proportion ratio cfr taux tasa taxa inzidenz 100k")
OUTCOME = _set(
    "deaths death died dead fatalities mortality killed deces muertes defunciones obitos todesfalle "
    "todesfall "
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
    r"|.*\btotal|all( ages| sexes| regions| areas)?|both( sexes)?"
)
# How software writes an empty cell, as against a person's statement that there was no report.
_EMPTY = _set("na n/a n.a. nan nat null none nil <na> #n/a . .. ... … : - -- – — \\n") | {""}
_UNKNOWN = _set(
    "nr n/r nd n/d n.d. s/d s/i u n nn nc np ? unknown unk missing unavailable pending tbd inconnu "
    "desconocido "
    "unbekannt k.a. ignorado"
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


def folded(text: str) -> str:
    """Text without regard to letter case or stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def unaccented(text: str) -> str:
    """Folded text without accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", folded(text)) if not unicodedata.combining(c))


def loose(text: str) -> str:
    """Text without regard to accents, or to how its words are joined."""
    return re.sub(r"[\s_\-–.'’/]+", "", unaccented(text))


@lru_cache(maxsize=4096)
def words(header: str) -> frozenset[str]:
    """The words of a header, whether joined by spaces, punctuation or capitals."""
    header = {"dd": "day", "mm": "month", "yy": "year", "yyyy": "year"}.get(header.lower(), header)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header)
    return frozenset(re.findall(r"[^\W_]+", f"{unaccented(spaced)} {unaccented(header)}"))


def is_descriptive(header: str) -> bool:
    """Whether a header names a code or an attribute of a row, where a count might have been."""
    said = words(header)
    if said & _IDENTIFIER or loose(header) in ("lat", "lon", "long", "lng"):
        return True
    # "Cases in residents" and "Age 0-4" are counts.
    return bool(said & _ATTRIBUTE) and not (said & CASES or ("age" in said and any(map(str.isdigit, said))))


def names_rate(header: str) -> bool:
    """Whether a header speaks of a rate or a share. ``Cases per week`` is neither."""
    per_people = r"%|(\b|_)(per|pour|por|pro|je)[ _]?(1\d|capita|million|thousand|hundred)|/ ?10[0^]"
    return bool(words(header) & RATE or re.search(per_people, folded(header)))


def is_total(cell: str) -> bool:
    """Whether a label marks a row or column that adds up others."""
    return bool(_TOTAL.fullmatch(folded(cell).replace("_", " ").strip(" :*")))


def is_empty(cell: str) -> bool:
    """Whether a cell is blank, in any program's spelling."""
    return cell.casefold() in _EMPTY


def is_unknown(cell: str) -> bool:
    """Whether a cell says outright that there was no report."""
    return cell.casefold() in _UNKNOWN
