// Equal-area views of the sky on the canvas, with l growing to the left, and HEALPix. Angles are in degrees.
const element = (id) => document.getElementById(id);
const canvas = element("sky");
const { width, height } = canvas;
const { PI, abs, asin, atan2, floor, hypot, max, min, sqrt } = Math;
const DEG = PI / 180;
const sin = (angle) => Math.sin(angle * DEG);
const cos = (angle) => Math.cos(angle * DEG);
const wrap = (l) => ((l % 360) + 360) % 360;

// A view has `scale` in pixels a degree, `point` from (l, b) to the canvas, and `angles` back: null off the sky.
// `parts` tells whether a step between two nearby places crosses its rim.
const skyAround = (l0) => ({
  scale: (height - 4) / 180,
  centre: [l0, 0],
  isWhole: true,
  parts: ([one], [other]) => abs(wrap(one - l0 + 180) - wrap(other - l0 + 180)) > 180,
  point(l, b) {
    let theta = b * DEG;
    for (let i = 0; i < 12 && abs(b) < 89.99; i++) {
      theta -= (2 * theta + Math.sin(2 * theta) - PI * sin(b)) / (2 + 2 * Math.cos(2 * theta));
    }
    const x = (180 - wrap(l - l0 + 180)) * Math.cos(theta);
    return [width / 2 + this.scale * x, height / 2 - this.scale * 90 * Math.sin(theta)];
  },
  angles(column, row) {
    const [x, y] = [(column - width / 2) / this.scale, (height / 2 - row) / this.scale / 90];
    if (hypot(x / 180, y) >= 1) return null;
    const theta = asin(y);
    return [wrap(l0 - x / Math.cos(theta)), asin((2 * theta + Math.sin(2 * theta)) / PI) / DEG];
  },
});
const wholeSky = skyAround(0);

function fieldAt(l0, b0, scale) {
  const [sin0, cos0] = [sin(b0), cos(b0)];
  return {
    scale,
    centre: [l0, b0],
    parts: ([l, b]) => sin0 * sin(b) + cos0 * cos(b) * cos(l - l0) < -0.99,
    point(l, b) {
      const stretch = (scale / DEG) * sqrt(2 / max(1 + sin0 * sin(b) + cos0 * cos(b) * cos(l - l0), 1e-9));
      const north = cos0 * sin(b) - sin0 * cos(b) * cos(l - l0);
      return [width / 2 - stretch * cos(b) * sin(l - l0), height / 2 - stretch * north];
    },
    angles(column, row) {
      const [x, y] = [((width / 2 - column) * DEG) / scale, ((height / 2 - row) * DEG) / scale];
      const squared = x * x + y * y;
      if (squared >= 4) return null;
      const [towards, shrink] = [1 - squared / 2, sqrt(1 - squared / 4)];
      const [ahead, up] = [towards * cos0 - shrink * y * sin0, towards * sin0 + shrink * y * cos0];
      return [wrap(l0 + atan2(shrink * x, ahead) / DEG), atan2(up, hypot(shrink * x, ahead)) / DEG];
    },
  };
}

const fitted = ([l, b, halfWidth, halfHeight]) => fieldAt(l, b, min(width / halfWidth, height / halfHeight) / 2.1);

// The NESTED cell of a direction (Gorski et al. 2005, section 4.1).
function cellOf(level, l, b) {
  const n = 2 ** level;
  const [z, t] = [sin(b), l / 90];
  let face, x, y;
  if (abs(z) <= 2 / 3) {
    const [rising, falling] = [floor(n * (0.5 + t - 0.75 * z)), floor(n * (0.5 + t + 0.75 * z))];
    const [p, m] = [rising >> level, falling >> level];
    face = p === m ? p | 4 : p < m ? p : m + 8;
    [x, y] = [falling & (n - 1), n - 1 - (rising & (n - 1))];
  } else {
    const [quarter, reach] = [floor(t), n * sqrt(3 * (1 - abs(z)))];
    const [p, m] = [min(floor((t - quarter) * reach), n - 1), min(floor((1 - t + quarter) * reach), n - 1)];
    [face, x, y] = z > 0 ? [quarter, n - 1 - m, n - 1 - p] : [quarter + 8, p, m];
  }
  let cell = face * n * n;
  for (let bit = 0; bit < level; bit++) cell += (((x >> bit) & 1) + 2 * ((y >> bit) & 1)) << (2 * bit);
  return cell;
}

// Places along the great circles between these, so close that straight lines may join them in any view.
function alongGreatCircles(ls, bs) {
  const vectors = ls.map((l, i) => [cos(bs[i]) * cos(l), cos(bs[i]) * sin(l), sin(bs[i])]);
  return vectors.slice(1).flatMap((end, i) =>
    Array.from({ length: 17 }, (_, step) => {
      const [x, y, z] = end.map((each, axis) => vectors[i][axis] + ((each - vectors[i][axis]) * step) / 16);
      return [wrap(atan2(y, x) / DEG), atan2(z, hypot(x, y)) / DEG];
    }),
  );
}
