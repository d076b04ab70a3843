"""The few kinds of panel that the dashboards use. None can be made without a unit and a description."""

from collections.abc import Mapping
from typing import Any

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")
_CAMPAIGN_URL = (
    "/d/dualpace-campaign?var-campaign=${__data.fields.campaign:percentencode}"
    "&${job:queryparam}&${datasource:queryparam}&${__url_time_range}"
)


def _panel(builder: Any, title: str, unit: str, description: str, width: int, height: int) -> Any:
    return (
        builder.title(title).unit(unit).description(description).datasource(SOURCE).span(width).height(height)
    )


def _query(expression: str, legend: str = "__auto", number: int = 0) -> prometheus.Dataquery:
    query = prometheus.Dataquery().datasource(SOURCE).ref_id(chr(ord("A") + number))
    return query.expr(expression).legend_format(legend)


def _colours(alarm_at: float | None = None) -> dashboard.ThresholdsConfig:
    steps = [models.Threshold(None, "blue")]
    if alarm_at is not None:
        steps = [models.Threshold(None, "green"), models.Threshold(alarm_at, "red")]
    return dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(steps)


def _last_value() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def figure(title: str, unit: str, description: str, expression: str, alarm_at: float | None = None) -> Any:
    """One number, red from `alarm_at` up."""
    return (
        _panel(stat.Panel(), title, unit, description, 4, 4)
        .with_target(_query(expression).instant())
        .reduce_options(_last_value())
        .graph_mode(styles.BigValueGraphMode.NONE)
        .thresholds(_colours(alarm_at))
    )


def word(title: str, description: str, expression: str, label: str) -> Any:
    """The value of one label."""
    return (
        figure(title, "string", description, expression)
        .targets([_query(expression, "{{" + label + "}}").instant()])
        .text_mode(styles.BigValueTextMode.NAME)
    )


def chart(
    title: str, unit: str, description: str, lines: Mapping[str, str], width: int = 12, stacked: bool = False
) -> Any:
    """Lines over time, given as expressions by legend."""
    legend = common.VizLegendOptions().show_legend(True).display_mode(styles.LegendDisplayMode.LIST)
    stacking = styles.StackingMode.NORMAL if stacked else styles.StackingMode.NONE
    return (
        _panel(timeseries.Panel(), title, unit, description, width, 8)
        .targets([_query(expression, name, i).range() for i, (name, expression) in enumerate(lines.items())])
        .color_scheme(dashboard.FieldColor().mode(models.FieldColorModeId.PALETTE_CLASSIC))
        .legend(legend.placement(styles.LegendPlacement.BOTTOM))
        .tooltip(
            common.VizTooltipOptions().mode(styles.TooltipDisplayMode.MULTI).sort(styles.SortOrder.DESCENDING)
        )
        .stacking(common.StackingConfig().mode(stacking).group("A"))
        .fill_opacity(40 if stacked else 6)
        .line_width(1 if stacked else 2)
        .show_points(styles.VisibilityMode.NEVER)
        .axis_soft_min(0)
    )


def bars(title: str, unit: str, description: str, rows: Mapping[str, str]) -> Any:
    """One bar for each expression, in the order given."""
    return (
        _panel(bargauge.Panel(), title, unit, description, 12, 8)
        .targets([_query(expression, name, i).instant() for i, (name, expression) in enumerate(rows.items())])
        .reduce_options(_last_value())
        .orientation(styles.VizOrientation.HORIZONTAL)
        .display_mode(styles.BarGaugeDisplayMode.BASIC)
        .thresholds(_colours())
        .min(0)
    )


def ranking(
    title: str, unit: str, description: str, column: str, expression: str, rising: bool = False
) -> Any:
    """A table of campaigns with one value each. A name links to that campaign's dashboard."""
    columns = {"excludeByName": {"Time": True}, "renameByName": {"Value": column}}
    link = models.DynamicConfigValue("links", [{"title": "Show this campaign", "url": _CAMPAIGN_URL}])
    return (
        _panel(table.Panel(), title, unit, description, 6, 11)
        .with_target(_query(expression).instant().format(PromQueryFormat.TABLE))
        .with_transformation(models.DataTransformerConfig("organize", options=columns))
        .sort_by([common.TableSortByFieldState().display_name(column).desc(not rising)])
        .override_by_name("campaign", [link, models.DynamicConfigValue("unit", "string")])
    )
