import { render } from 'preact';
import 'uplot/dist/uPlot.min.css';
import './styles/theme.css';
import './styles/shell.css';
import './styles/controls.css';
import './styles/overview.css';
import './styles/charts.css';
import './styles/list.css';
import './styles/totals.css';
import './styles/map.css';
import './styles/connection.css';
import './styles/timeline.css';
import './styles/track.css';
import { App } from './app.js';
import { followLinks } from './lib/location.js';

followLinks();
render(<App />, document.getElementById('app')!);
