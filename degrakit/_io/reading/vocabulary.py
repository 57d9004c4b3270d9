"""What the words of a header say about a column."""

import re
import unicodedata


def fold(text: str) -> str:
    """The text without case or accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return unicodedata.normalize("NFC", "".join(c for c in letters if not unicodedata.combining(c)))


def _words(text: str) -> frozenset[str]:
    return frozenset(fold(text).split())


DATE = _words("date dates datetime timestamp datum fecha data дата 日期 日付 날짜")
# Words that name a time without giving its unit, so that its numbers could be coded dates.
PLAIN_TIME = _words("t time times zeit temps tiempo tempo tijd tid czas čas время 时间 時間 시간")
TIME = (
    (DATE - {"data"})
    | PLAIN_TIME
    | _words(
        """age elapsed duration timepoint s sec secs second seconds min mins minute minutes h hr hrs
        hour hours khours kh d day days wk week weeks month months yr yrs year years cycle
        cycles kcycles megacycles km miles mileage distance revolutions stunde stunden tage
        woche wochen monat monate jahr jahre zyklus zyklen dauer laufzeit messzeit prüfzeit
        heure heures jour jours semaine semaines mois durée hora horas día días semana
        semanas mes meses año años ciclo ciclos ore giorni mesi cicli uur uren dagen timmar
        часы цикл 小时 循环"""
    )
)
UNIT = _words(
    """unit units id serial sn specimen sample device part item subject dut cell battery component
    coupon einheit probe prüfling muster bauteil gerät seriennummer unité échantillon
    éprouvette pièce unidad unidade muestra amostra pieza peça probeta unità campione
    provino eenheid próbka vzorek образец изделие 样品 样本 编号 試料 시료"""
)
GROUP = _words("lot batch group charge lote lotto gruppe groupe grupo партия")
VALUE = _words(
    """value values reading readings measurement measured result response degradation wert
    messwert valeur mesure valor medida degradação degradación valore misura waarde wartość
    hodnota значение 数值 测量值 測定値 값"""
)
CLIMATE = _words(
    """temp temperature celsius kelvin degc degrees tempc temperatur température temperatura
    humidity rh feuchte humidité humedad umidade oven chamber ofen температура 温度 온도"""
)
CENSORING = _words("censored censoring censor zensiert censure censura")
REPLICATE = _words("rep replicate repeat repetition wiederholung")
# Columns that describe the test and are hardly ever what degrades.
SETTING = CLIMATE | CENSORING | REPLICATE | {"status", "flag"}
# Columns that are a test condition in some files and the reading in others.
STRESS = _words(
    "condition volt volts voltage current stress load pressure power dose frequency speed spannung tension"
)
AVERAGE = _words(
    "total totals sum mean average ave avg median summe gesamt mittelwert moyenne promedio média итого"
)
SUMMARY = AVERAGE | _words(
    """min max minimum maximum sd std stdev stddev deviation count limit threshold spec usl lsl target"""
)
# Time zero.
START = _words(
    "initial init start baseline before pre unaged zero fresh release anfang inicial iniziale 初期 初始"
)
LETTERS = _words("d h s t")
# What a number of a time may count: 250 h, Week 4, 3M.
SPAN = (TIME - PLAIN_TIME - DATE - _words("age elapsed duration timepoint")) | _words("m mo mth w wks y")
KNOWN = TIME | UNIT | GROUP | VALUE | SETTING | STRESS

# What places a name in its series: its numbers or, if it has none, a capital letter on its own.
INDEX = re.compile(r"\d+(?:[.,]\d+)*|(?<=[\s_-])[A-Z](?![^\s_-])")
_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]")
_LONGEST_NAME = 200


def tokens(name: str, *, brackets: bool = False) -> list[str]:
    """The words of a name: ``"TestTime_2 (h)"`` gives test, time and, with `brackets`, h."""
    name = name[:_LONGEST_NAME]
    if not brackets:
        name = _BRACKETS.sub(" ", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?i)\bs/n\b", "sn", name))
    return re.findall(r"[^\W\d_]+", fold(name))


def says(name: str, words: frozenset[str]) -> bool:
    """Whether a name holds one of the words. A single letter counts only as the whole name."""
    found = tokens(name)
    alone = len(found) == 1 and not re.search(r"\d", name)
    return any(word in words and (alone or len(word) > 1 or not word.isascii()) for word in found)


def is_only(name: str, words: frozenset[str]) -> bool:
    """Whether a name is made of these words and nothing else."""
    found = tokens(name)
    return bool(found) and set(found) <= words and not re.search(r"\d", name)


def is_numbered(name: str) -> bool:
    """Whether a name is one of a series: U1, B, Laser B."""
    name = _BRACKETS.sub("", name[:_LONGEST_NAME]).strip()
    return bool(INDEX.search(name) or re.fullmatch("[A-Z]", name))


def stem(name: str) -> str:
    """A name less what places it in its series: "ESR_2" and "ESR B" give "ESR"."""
    name = name[:_LONGEST_NAME]
    bare, numbers = re.subn(r"\d+(?:[.,]\d+)*", " ", name)
    return " ".join(re.findall(r"[^\s_#.:=/-]+", bare if numbers else INDEX.sub("", name, count=1)))


def worded_time(text: str) -> tuple[frozenset[str], str] | None:
    """The words and the number of what may be a time: "Week 4", "t=250", "3M", "Initial", R's "X250"."""
    if is_only(_BRACKETS.sub("", text[:_LONGEST_NAME]), START | VALUE | PLAIN_TIME) and says(text, START):
        return frozenset(), "0"
    match = re.fullmatch(r"(\D{0,40})(\d+(?:[.,/]\d+)*)(?:(?:st|nd|rd|th) )?(\D{0,40})", text[:_LONGEST_NAME])
    if not match or re.search(r"(^|[\s=])-$|[<>≤≥]", match[1]):
        return None
    around = tokens(f"{'' if match[1] == 'X' else match[1]} {match[3]}", brackets=True)
    return frozenset(map(_singular, around)), match[2]


def _singular(word: str) -> str:
    return word[:-1] if word[-1] == "s" and word[:-1] in SPAN else word


def span(text: str) -> str:
    """The same letters for "wk" and "Weeks"; none if the text is no unit of time."""
    found = [_singular(word) for word in tokens(text, brackets=True)]
    return re.sub(r"(mi|st|k.|.).*", r"\1", found[0]) if found and set(found) <= SPAN else ""


def is_condition(name: str) -> bool:
    """Whether a name is that of a test condition or a lot."""
    return says(name, SETTING | STRESS | GROUP) or bool(re.search("°[CF]|℃", name))


def squeeze(name: str) -> str:
    """A name as it is matched: without case, accents or spaces."""
    return re.sub(r"[\s_]+", "", fold(name))
