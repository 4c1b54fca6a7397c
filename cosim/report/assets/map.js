// Draws the data of map_data.py. Leaflet takes a string for HTML, so it only ever gets elements.
"use strict";
{
  const GREY = "#b8bec6", REACH_PX = 14, MOST_NAMES = 45, MOST_LISTED = 4, MOST_SUGGESTED = 20;

  const element = (tag, className, ...children) => {
    const made = Object.assign(document.createElement(tag), { className });
    made.append(...children);
    return made;
  };

  const styled = (made, style) => (Object.assign(made.style, style), made);

  class Viewer {
    constructor(root) {
      this.part = (selector) => root.querySelector(selector);
      this.data = JSON.parse(this.part("script").textContent);
      root.hidden = false;
      const canvas = this.part(".canvas");
      const fitting = canvas.clientWidth * this.data.aspect + 40;
      const most = this.data.layouts[0].buses.length > MOST_NAMES ? 620 : 420;
      canvas.style.height = `${Math.min(Math.max(fitting, 300), most)}px`;
      this.map = L.map(canvas, {
        crs: L.CRS.Simple, preferCanvas: true, attributionControl: false,
        minZoom: -6, maxZoom: 12, zoomSnap: 0, zoomAnimation: false, scrollWheelZoom: false,
      });
      this.layers = L.layerGroup().addTo(this.map);
      this.names = L.layerGroup().addTo(this.map);
      this.tip = L.tooltip({ offset: [10, 0], opacity: 1 });
      this.ring = L.circleMarker([0, 0], { radius: 11, color: "#0072b2", fill: false });
      this.metered = this.data.meters.map((meter) => ({ ...meter, buses: new Set(meter.buses) }));
      this.choose(0);
      this.showWhole();
      this.draw();
      this.drawLegend();
      this.listen();
    }

    choose(index) {
      this.view = this.data.views[index];
      this.layout = this.data.layouts[this.view.layout];
    }

    listen() {
      const { map } = this, select = this.part("select"), input = this.part("input");
      select.append(...this.data.views.map((view) => new Option(view.title)));
      select.hidden = this.data.views.length < 2;
      select.onchange = () => {
        this.choose(select.selectedIndex);
        this.draw();
        this.pointAt(this.layout.buses.includes(this.found) ? [this.layout.buses.indexOf(this.found)] : []);
      };
      const suggestions = element("datalist", "");
      suggestions.id = `buses-${L.stamp(map)}`;
      input.after(suggestions);
      input.setAttribute("list", suggestions.id);
      input.oninput = () => suggestions.replaceChildren(
        ...this.matches(input.value).slice(0, MOST_SUGGESTED).map((bus) => new Option(this.layout.buses[bus])),
      );
      this.part("form").onsubmit = (event) => {
        event.preventDefault();
        this.find(input.value.trim());
      };
      this.part(".whole").onclick = () => this.showWhole();
      // Leaflet's canvas drops a move that comes within 32 ms of the last, so the browser's is used.
      map.getContainer().addEventListener("mousemove", (event) => this.pointAt(this.nearest(map.mouseEventToLatLng(event))));
      map.on("click", (event) => this.pointAt(this.nearest(event.latlng)));
      map.on("mouseout", () => this.pointAt([]));
      map.on("moveend", () => this.drawNames());
      map.on("zoomend", () => this.dots.forEach((dot) => dot.setRadius(this.radius() * dot.options.size)));
      // Until the map is clicked, the wheel scrolls the page.
      map.on("focus click", () => map.scrollWheelZoom.enable());
      map.on("blur", () => map.scrollWheelZoom.disable());
    }

    showWhole() {
      this.map.fitBounds(this.layout.points, {
        // The zoom buttons are at the top left, where a tree has its source.
        paddingTopLeft: [75, 30], paddingBottomRight: [40, 30], animate: false, maxZoom: 1,
      });
      this.wholeZoom = this.map.getZoom();
    }

    radius() {
      const atWhole = Math.max(45 / Math.sqrt(this.layout.buses.length), 1.6);
      return Math.min(atWhole * 1.4 ** (this.map.getZoom() - this.wholeZoom), 6);
    }

    draw() {
      const { view, layers, layout: { buses, points, lines } } = this;
      const dot = (bus, fillColor, size = 1) => L.circleMarker(points[bus], {
        radius: size * this.radius(), size, fillColor, fillOpacity: 1, stroke: false, interactive: false,
      }).addTo(layers);
      layers.clearLayers();
      L.polyline(lines, { color: "#98a1ac", weight: 1.2, smoothFactor: 0, interactive: false }).addTo(layers);
      this.dots = [
        ...buses.map((_, bus) => dot(bus, GREY, 0.6)),
        ...view.coloured.map((bus, place) => dot(bus, this.data.shades[view.shades[place]])),
        ...view.crossed.map((bus) => dot(bus, "#000")),
      ];
      const most = Math.max(...this.metered.map((meter) => meter.buses.size));
      this.metered.forEach((meter, order) => buses.forEach((name, bus) => {
        if (!meter.buses.has(name)) return;
        const radius = (most > 100 && !meter.isNew ? 3 : 8) + 2 * order, weight = meter.isNew ? 3.5 : 1.2;
        L.circleMarker(points[bus], { radius, weight, color: meter.colour, fill: false, interactive: false })
          .addTo(layers);
      }));
      const star = L.divIcon({ html: element("span", "", "★"), className: "", iconSize: [14, 22], iconAnchor: [20, 12] });
      L.marker(points[0], { icon: star, interactive: false, keyboard: false }).addTo(layers);
      this.drawNames();
    }

    drawNames() {
      const { buses, points } = this.layout, bounds = this.map.getBounds(), taken = [];
      const visible = [...buses.keys()].filter((bus) => bounds.contains(points[bus]));
      this.names.clearLayers();
      for (const bus of visible.length > 2 * MOST_NAMES ? [] : visible) {
        const at = this.map.latLngToContainerPoint(points[bus]);
        const box = L.bounds(at, at.add([7 * buses[bus].length + 4, 14]));
        if (taken.some((other) => other.intersects(box))) continue;
        taken.push(box);
        L.tooltip({ permanent: true, direction: "right", offset: [-2, -13], className: "bus-name", pane: "shadowPane" })
          .setLatLng(points[bus]).setContent(element("span", "", buses[bus])).addTo(this.names);
      }
    }

    drawLegend() {
      const { scale, shades, zero, views } = this.data, legend = this.part(".legend");
      const key = (name, style) => legend.append(element("span", "", styled(element("i", ""), style), name));
      if (scale) {
        const bar = styled(element("div", "bar"), { background: `linear-gradient(to right, ${shades})` });
        if (scale.limit !== null) bar.append(styled(element("span", ""), { left: `${100 * scale.limit}%` }));
        const ticks = element("div", "ticks", ...scale.ticks.map((tick) => element("span", "", tick)));
        legend.append(element("div", "scale", scale.label, bar, ticks));
      }
      legend.append(element("span", "", "★ source"));
      if (views.some((view) => view.crossed.length)) key(zero, { color: "#000", background: "#000" });
      for (const meter of this.metered) {
        key(meter.name, { color: meter.colour, borderWidth: meter.isNew ? "3px" : "1px" });
      }
    }

    // Buses without coordinates lie on their neighbours, so several can be nearest.
    nearest({ lat, lng }) {
      const distances = this.layout.points.map(([y, x]) => Math.hypot(y - lat, x - lng));
      const least = distances.reduce((a, b) => Math.min(a, b));
      const isNear = least * 2 ** this.map.getZoom() <= REACH_PX;
      return isNear ? [...distances.keys()].filter((bus) => distances[bus] === least) : [];
    }

    pointAt(buses) {
      if (!buses.length) {
        this.tip.remove();
        this.ring.remove();
        return;
      }
      const at = this.layout.points[buses[0]], more = buses.length - MOST_LISTED;
      const lines = buses.slice(0, MOST_LISTED).flatMap((bus) => this.describe(bus));
      if (more > 0) lines.push(element("div", "", `There are ${more} more at this point.`));
      this.ring.setLatLng(at).addTo(this.map);
      this.tip.setLatLng(at).setContent(element("div", "bus-values", ...lines)).addTo(this.map);
    }

    describe(bus) {
      const name = this.layout.buses[bus];
      const meters = this.metered.filter((meter) => meter.buses.has(name)).map((meter) => meter.name);
      const facts = [...this.view.details.map(([heading, texts]) => [heading, texts[bus]]), ["Here", meters.join(", ")]];
      const said = facts.filter(([, text]) => text).map((fact) => element("div", "", fact.join(": ")));
      return [element("b", "", `Bus ${name}`), ...said];
    }

    // The name itself comes first, then names that begin with it. A node's phases are ignored.
    matches(text) {
      const wanted = text.trim().toLowerCase(), bare = wanted.replace(/(\.\d+)+$/, "");
      const names = this.layout.buses.map((name) => name.toLowerCase());
      const tests = [
        (name) => name === wanted, (name) => name === bare,
        (name) => name.startsWith(wanted), (name) => name.includes(wanted),
      ];
      const found = tests.flatMap((test) => [...names.keys()].filter((bus) => test(names[bus])));
      return wanted ? [...new Set(found)] : [];
    }

    find(text) {
      const [bus, ...others] = this.matches(text), status = this.part("output");
      this.found = this.layout.buses[bus];
      if (bus === undefined) {
        status.textContent = text ? `No bus has “${text}” in its name.` : "Type the name of a bus.";
        this.pointAt([]);
        return;
      }
      const isExact = text.toLowerCase().split(".")[0] === this.found.toLowerCase();
      status.textContent = `This is bus ${this.found}.`
        + (others.length && !isExact ? ` ${others.length + 1} names match.` : "");
      const closer = Math.max(Math.log2(this.layout.buses.length / 10) / 2, 0);
      this.map.setView(this.layout.points[bus], Math.max(this.wholeZoom + closer, this.map.getZoom()), { animate: false });
      this.pointAt([bus]);
    }
  }

  document.querySelectorAll(".viewer").forEach((root) => new Viewer(root));
}
